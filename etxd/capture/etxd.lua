-- Wireshark dissector for AODV (RFC 3561), AODV-ETX and etxd's additions, on UDP port 654.
--
--   wireshark -X lua_script:"$(etxd dissector)" CAPTURE
--
-- or copy this file to ~/.local/lib/wireshark/plugins/. Wireshark's own AODV dissector still sees
-- each message first, so its fields and columns stay. Only the ETX field and what follows it are
-- hidden from it, since it would read them as a broken extension.

-- A field is { name, kind, size in bytes }.
-- BEGIN layouts, written by: python -m etxd.capture.dissector
local MESSAGES = {
  [1] = {
    name = "RREQ", has_etx = true,
    fields = {
      { "flags", "flags", 1 },
      { "reserved", "reserved", 1 },
      { "hop_count", "number", 1 },
      { "request_id", "number", 4 },
      { "destination", "address", 4 },
      { "destination_sequence", "number", 4 },
      { "originator", "address", 4 },
      { "originator_sequence", "number", 4 },
    },
    flags = {
      { "join", 0x80 },
      { "repair", 0x40 },
      { "gratuitous", 0x20 },
      { "destination_only", 0x10 },
      { "unknown_sequence", 0x08 },
    },
  },
  [2] = {
    name = "RREP", has_etx = true,
    fields = {
      { "flags", "flags", 1 },
      { "prefix_size", "number", 1 },
      { "hop_count", "number", 1 },
      { "destination", "address", 4 },
      { "destination_sequence", "number", 4 },
      { "originator", "address", 4 },
      { "lifetime_ms", "number", 4 },
    },
    flags = {
      { "repair", 0x80 },
      { "ack_required", 0x40 },
    },
  },
  [3] = {
    name = "RERR",
    fields = {
      { "flags", "flags", 1 },
      { "reserved", "reserved", 1 },
      { "count", "count", 1 },
    },
    flags = {
      { "no_delete", 0x80 },
    },
    entries = "unreachable",
    columns = {
      { "address", "address", 4 },
      { "sequence", "number", 4 },
    },
  },
  [4] = {
    name = "RREP-ACK",
    fields = {
      { "reserved", "reserved", 1 },
    },
  },
  [5] = {
    name = "LPP",
    fields = {
      { "probe_id", "number", 1 },
      { "originator", "address", 4 },
      { "originator_sequence", "number", 4 },
      { "count", "count", 1 },
    },
    entries = "neighbors",
    columns = {
      { "address", "address", 4 },
      { "heard", "number", 1 },
    },
  },
  [6] = {
    name = "CHECK",
    fields = {
      { "flags", "flags", 1 },
      { "check_id", "number", 1 },
      { "delivery", "number", 1 },
    },
    flags = {
      { "reply", 0x80 },
      { "unanswered", 0x40 },
      { "using", 0x20 },
      { "seldom", 0x10 },
    },
  },
  [7] = {
    name = "NOTICE",
    fields = {
      { "reserved", "reserved", 1 },
    },
  },
  [8] = {
    name = "CHALLENGE",
    fields = {
      { "flags", "flags", 1 },
      { "nonce", "nonce", 8 },
    },
    flags = {
      { "reply", 0x80 },
    },
  },
  [9] = {
    name = "TRACE",
    fields = {
      { "flags", "flags", 1 },
      { "trace_id", "number", 2 },
      { "destination", "address", 4 },
      { "originator", "address", 4 },
      { "count", "count", 1 },
    },
    flags = {
      { "reply", 0x80 },
      { "complete", 0x40 },
    },
    entries = "hops",
    columns = {
      { "address", "address", 4 },
      { "etx", "cost", 4 },
    },
  },
  [10] = {
    name = "BANDWIDTH",
    fields = {
      { "flags", "flags", 1 },
      { "serial", "number", 4 },
      { "capacity_kbit", "number", 4 },
      { "other_kbit", "number", 4 },
      { "count", "count", 1 },
    },
    flags = {
      { "answer_wanted", 0x80 },
      { "train_wanted", 0x40 },
    },
    entries = "loads",
    columns = {
      { "address", "address", 4 },
      { "rate_kbit", "number", 4 },
      { "settled", "boolean", 1 },
    },
  },
  [11] = {
    name = "TRAIN",
    fields = {
      { "train_id", "number", 1 },
      { "position", "number", 1 },
      { "size", "number", 2 },
    },
  },
  [12] = {
    name = "RESV-SEARCH",
    fields = {
      { "flags", "flags", 1 },
      { "protocol", "number", 1 },
      { "source", "address", 4 },
      { "destination", "address", 4 },
      { "source_port", "number", 2 },
      { "destination_port", "number", 2 },
      { "round", "number", 4 },
      { "priority", "number", 1 },
      { "rate_kbit", "number", 4 },
      { "cost", "cost", 4 },
      { "count", "count", 1 },
    },
    flags = {
      { "reply", 0x80 },
      { "both_ways", 0x40 },
    },
    entries = "path",
    columns = {
      { "near", "address", 4 },
      { "far", "address", 4 },
    },
  },
  [13] = {
    name = "RESV",
    fields = {
      { "flags", "flags", 1 },
      { "protocol", "number", 1 },
      { "source", "address", 4 },
      { "destination", "address", 4 },
      { "source_port", "number", 2 },
      { "destination_port", "number", 2 },
      { "round", "number", 4 },
      { "priority", "number", 1 },
      { "rate_kbit", "number", 4 },
      { "cost", "cost", 4 },
      { "answered", "number", 4 },
      { "dscp", "number", 1 },
      { "count", "count", 1 },
    },
    flags = {
      { "reply", 0x80 },
      { "both_ways", 0x40 },
      { "answers", 0x20 },
    },
    entries = "path",
    columns = {
      { "near", "address", 4 },
      { "far", "address", 4 },
    },
  },
  [14] = {
    name = "RESV-RELEASE",
    fields = {
      { "reserved", "reserved", 1 },
      { "protocol", "number", 1 },
      { "source", "address", 4 },
      { "destination", "address", 4 },
      { "source_port", "number", 2 },
      { "destination_port", "number", 2 },
      { "round", "number", 4 },
    },
  },
  [24] = {
    name = "MEMBERS",
    fields = {
      { "reserved", "reserved", 1 },
    },
  },
  [25] = {
    name = "JOIN",
    fields = {
      { "reserved", "reserved", 1 },
    },
  },
}
local EXTENSIONS = {
  [17] = {
    name = "age",
    fields = {
      { "age_ms", "number", 2 },
    },
  },
  [18] = {
    name = "token",
    fields = {
      { "token", "number", 2 },
    },
  },
  [19] = {
    name = "renewal",
    fields = {
      { "on_path", "boolean", 1 },
      { "to_beat", "number", 2 },
    },
  },
  [20] = {
    name = "restarted",
    fields = {
      { "boot_id", "number", 4 },
    },
  },
  [21] = {
    name = "interval",
    fields = {
      { "interval_ms", "number", 4 },
    },
  },
  [22] = {
    name = "network",
    fields = {
      { "prefix", "address", 4 },
      { "length", "number", 1 },
      { "gateway", "address", 4 },
      { "sequence", "number", 4 },
      { "cost", "cost", 4 },
      { "etx", "cost", 4 },
      { "hop_count", "number", 1 },
    },
  },
  [23] = {
    name = "network_wanted",
    fields = {
      { "prefix", "address", 4 },
      { "length", "number", 1 },
      { "sequence", "number", 4 },
      { "hops_left", "number", 1 },
    },
  },
  [24] = {
    name = "counter",
    fields = {
      { "index", "nonce", 8 },
      { "counter", "number", 4 },
    },
  },
  [25] = {
    name = "code",
    fields = {
      { "code", "bytes", 16 },
    },
  },
  [26] = {
    name = "features",
    fields = {
      { "ipv6", "boolean", 1 },
      { "mtu", "number", 2 },
      { "digest", "number", 4 },
    },
  },
  [27] = {
    name = "older_node",
    fields = {
      { "address", "address", 4 },
      { "hops", "number", 1 },
    },
  },
  [28] = {
    name = "kept",
    fields = {
      { "ipv6", "boolean", 1 },
      { "period_s", "number", 1 },
    },
  },
  [29] = {
    name = "attempt",
    fields = {
      { "number", "number", 1 },
      { "ipv6", "boolean", 1 },
    },
  },
  [30] = {
    name = "target",
    fields = {
      { "address", "address", 4 },
      { "sequence", "number", 4 },
    },
  },
  [31] = {
    name = "leaving",
    fields = {
      { "within_ms", "number", 2 },
    },
  },
  [32] = {
    name = "ett",
    fields = {
      { "cost", "cost", 4 },
    },
  },
  [33] = {
    name = "refusal",
    fields = {
      { "reason", "number", 1 },
      { "near", "address", 4 },
      { "far", "address", 4 },
      { "room_kbit", "number", 4 },
    },
  },
  [34] = {
    name = "owner",
    fields = {
      { "owner", "address", 4 },
      { "version", "number", 4 },
      { "checksum", "number", 4 },
      { "base", "number", 4 },
      { "size", "number", 2 },
      { "lifetime_ms", "number", 4 },
    },
  },
  [35] = {
    name = "owned",
    fields = {
      { "prefix", "address", 4 },
      { "length", "number", 1 },
      { "withdrawn", "boolean", 1 },
    },
  },
  [36] = {
    name = "owned6",
    fields = {
      { "prefix", "address6", 16 },
      { "length", "number", 1 },
      { "withdrawn", "boolean", 1 },
    },
  },
  [37] = {
    name = "buckets",
    fields = {
      { "digests", "bytes", 128 },
    },
  },
  [38] = {
    name = "network6",
    fields = {
      { "prefix", "address6", 16 },
      { "length", "number", 1 },
      { "gateway", "address", 4 },
      { "sequence", "number", 4 },
      { "cost", "cost", 4 },
      { "etx", "cost", 4 },
      { "hop_count", "number", 1 },
    },
  },
  [39] = {
    name = "network_wanted6",
    fields = {
      { "prefix", "address6", 16 },
      { "length", "number", 1 },
      { "sequence", "number", 4 },
      { "hops_left", "number", 1 },
    },
  },
  [40] = {
    name = "clock",
    fields = {
      { "clock_ms", "number", 4 },
    },
  },
  [41] = {
    name = "echo",
    fields = {
      { "address", "address", 4 },
      { "clock_ms", "number", 4 },
      { "answer_wanted", "boolean", 1 },
    },
  },
  [42] = {
    name = "issued",
    fields = {
      { "clock_ms", "number", 4 },
      { "surcharge", "number", 2 },
    },
  },
  [43] = {
    name = "issuer",
    fields = {
      { "address", "address", 4 },
    },
  },
  [44] = {
    name = "complaint",
    fields = {
      { "address", "address", 4 },
      { "delivery", "number", 1 },
    },
  },
  [45] = {
    name = "factor",
    fields = {
      { "address", "address", 4 },
      { "hundredths", "number", 2 },
    },
  },
  [46] = {
    name = "fastest",
    fields = {
      { "airtime_us", "number", 4 },
      { "hops", "number", 1 },
    },
  },
  [47] = {
    name = "denied",
    fields = {
      { "prefix", "address6", 16 },
      { "length", "number", 1 },
    },
  },
  [48] = {
    name = "carry",
    fields = {
      { "prefix", "address6", 16 },
      { "length", "number", 1 },
    },
  },
  [49] = {
    name = "relays",
    fields = {
      { "relays", "boolean", 1 },
    },
  },
  [50] = {
    name = "dearest",
    fields = {
      { "hundredths", "number", 2 },
    },
  },
  [51] = {
    name = "claim",
    fields = {
      { "address", "address", 4 },
      { "serial", "number", 4 },
      { "standing", "number", 1 },
      { "nonce", "nonce", 4 },
      { "rival", "nonce", 4 },
      { "age_hours", "number", 1 },
      { "node", "address", 4 },
      { "release", "bytes", 10 },
      { "node_name", "bytes", 32 },
    },
  },
  [52] = {
    name = "roster_digest",
    fields = {
      { "digest", "number", 4 },
    },
  },
  [53] = {
    name = "roster_buckets",
    fields = {
      { "digests", "bytes", 128 },
    },
  },
  [54] = {
    name = "call",
    fields = {
      { "call_id", "number", 4 },
      { "originator", "address", 4 },
      { "target", "address", 4 },
      { "distance", "number", 4 },
    },
  },
  [55] = {
    name = "batch",
    fields = {
      { "call_id", "number", 4 },
      { "serial", "number", 4 },
      { "distance", "number", 4 },
      { "receipt", "boolean", 1 },
    },
  },
  [58] = {
    name = "port",
    fields = {
      { "address", "address", 4 },
      { "interface", "bytes", 15 },
    },
  },
  [59] = {
    name = "adjacent",
    fields = {
      { "address", "address", 4 },
      { "answers", "boolean", 1 },
      { "etx", "cost", 4 },
      { "cost", "cost", 4 },
      { "forward_percent", "number", 1 },
      { "reverse_percent", "number", 1 },
      { "silent_ms", "number", 2 },
      { "rate_kbit", "number", 4 },
    },
  },
  [60] = {
    name = "answer",
    fields = {
      { "node", "address", 4 },
      { "part", "number", 1 },
      { "parts", "number", 1 },
    },
  },
  [61] = {
    name = "carries",
    fields = {
      { "relay", "boolean", 1 },
      { "ipv6", "boolean", 1 },
      { "default_route", "boolean", 1 },
      { "gateway", "boolean", 1 },
      { "gateway6", "boolean", 1 },
    },
  },
  [64] = {
    name = "multicast",
    fields = {
      { "digest", "number", 4 },
    },
  },
  [65] = {
    name = "joined",
    fields = {
      { "address", "address", 4 },
      { "checksum", "number", 2 },
    },
  },
  [66] = {
    name = "member",
    fields = {
      { "owner", "address", 4 },
      { "version", "number", 4 },
      { "lost", "boolean", 1 },
      { "lifetime_s", "number", 4 },
    },
  },
  [67] = {
    name = "group",
    fields = {
      { "prefix", "address6", 16 },
      { "term", "number", 4 },
    },
  },
  [96] = {
    name = "source_network",
    fields = {
      { "prefix", "address6", 16 },
      { "length", "number", 1 },
      { "gateway", "address", 4 },
      { "sequence", "number", 4 },
      { "cost", "cost", 4 },
      { "etx", "cost", 4 },
      { "hop_count", "number", 1 },
    },
  },
  [97] = {
    name = "source_network_wanted",
    fields = {
      { "prefix", "address6", 16 },
      { "length", "number", 1 },
      { "sequence", "number", 4 },
      { "hops_left", "number", 1 },
    },
  },
}
local FOREIGN_EXTENSIONS = {
  [1] = {
    name = "hello_interval",
    fields = {
      { "interval_ms", "number", 4 },
    },
  },
  [2] = {
    name = "hello_interval",
    fields = {
      { "interval_ms", "number", 4 },
    },
  },
  [3] = {
    name = "timestamp",
    fields = {
      { "timestamp", "number", 8 },
    },
  },
}
-- END layouts

local PORT = 654
local RREP, RERR, RREP_ACK = 2, 3, 4
local FIRST_DRAFT_TYPE, LAST_DRAFT_TYPE = 16, 19 -- draft-perkins-manet-aodv6-01
local PADDING, FIRST_MANDATORY_EXTENSION = 16, 128
local UNIT, INFINITY = 10000, 0xFFFFFFFF
local ETX = { "etx", "cost", 4 }
local SUMMARY = { "originator", "destination", "request_id", "probe_id", "hop_count", "etx" }

local etxd = Proto("etxd", "AODV-ETX (etxd)")
local malformed =
  ProtoExpert.new("etxd.malformed", "Malformed", expert.group.MALFORMED, expert.severity.ERROR)
local unknown =
  ProtoExpert.new("etxd.unknown", "Unknown type", expert.group.UNDECODED, expert.severity.NOTE)
etxd.experts = { malformed, unknown }

local wiresharks = DissectorTable.get("udp.port"):get_dissector(PORT)
local ipv4_source, ipv6_source = Field.new("ip.src"), Field.new("ipv6.src")

local function names_of(layouts)
  local names = {}
  for number, layout in pairs(layouts) do names[number] = layout.name end
  return names
end

local function title(name)
  return (name:gsub("_", " "):gsub("^%l", string.upper):gsub("^Etx$", "ETX"))
end

local extension_names = names_of(EXTENSIONS)
for number, name in pairs(names_of(FOREIGN_EXTENSIONS)) do extension_names[number] = name end
extension_names[PADDING] = "padding"
local fields = {
  type = ProtoField.uint8("etxd.type", "Type", base.DEC, names_of(MESSAGES)),
  dialect = ProtoField.string("etxd.dialect", "Dialect"),
  hello = ProtoField.bool("etxd.hello", "Hello"),
  extension_type = ProtoField.uint8("etxd.extension.type", "Type", base.DEC, extension_names),
  extension_size = ProtoField.uint8("etxd.extension.size", "Size"),
  extension_value = ProtoField.bytes("etxd.extension.value", "Value"),
}

local function declare(prefix, list)
  for _, field in ipairs(list or {}) do
    local name, kind, size = field[1], field[2], field[3]
    local make = ({
      address = ProtoField.ipv4,
      address6 = ProtoField.ipv6,
      boolean = ProtoField.bool,
      bytes = ProtoField.bytes,
      cost = ProtoField.double,
      flags = ProtoField.bytes,
      nonce = ProtoField.bytes,
      reserved = ProtoField.bytes,
    })[kind] or (size == 8 and ProtoField.uint64 or ProtoField.uint32)
    local key = prefix .. name
    fields[key] = fields[key] or make("etxd." .. key, title(name))
  end
end

declare("", { ETX })
for _, message in pairs(MESSAGES) do
  declare("", message.fields)
  for _, flag in ipairs(message.flags or {}) do declare("", { { flag[1], "boolean", 1 } }) end
  if message.entries then declare(message.entries .. ".", message.columns) end
end
for _, extensions in ipairs({ EXTENSIONS, FOREIGN_EXTENSIONS }) do
  for _, extension in pairs(extensions) do declare(extension.name .. ".", extension.fields) end
end
etxd.fields = fields

local function size_of(list)
  local size = 0
  for _, field in ipairs(list) do size = size + field[3] end
  return size
end

-- Adds one field to the tree, and returns its value as text.
local function add_field(tree, range, prefix, field, flags)
  local name, kind = field[1], field[2]
  local declared = fields[prefix .. name]
  if kind == "cost" then
    local cost = range:uint() == INFINITY and math.huge or range:uint() / UNIT
    tree:add(declared, range, cost)
    return string.format("%.2f", cost)
  end
  if name == "prefix_size" then
    tree:add(declared, range, range:uint() % 32)
    return ""
  end
  local item = tree:add(declared, range)
  if kind == "flags" then
    -- Arithmetic, because each version of Lua in Wireshark spells bit operations differently.
    for _, flag in ipairs(flags) do
      item:add(fields[flag[1]], range, range:uint() % (2 * flag[2]) >= flag[2])
    end
  end
  if kind == "address" then return tostring(range:ipv4()) end
  return range:len() <= 4 and tostring(range:uint()) or ""
end

local function add_fields(tree, data, at, prefix, list, flags)
  local texts = {}
  for _, field in ipairs(list) do
    if at + field[3] > data:len() then break end -- cut by the snap length
    texts[field[1]] = add_field(tree, data(at, field[3]), prefix, field, flags)
    at = at + field[3]
  end
  return at, texts
end

-- No flag announces the ETX field. This is the rule of `dialect_of` in etxd's codec.
local function starts_with_etx(data, at)
  if data:len() - at < 4 then return false end
  local first, second = data(at, 1):uint(), data(at + 1, 1):uint()
  local foreign = FOREIGN_EXTENSIONS[first]
  if first == 0 or first == 255 or (foreign and size_of(foreign.fields) ~= second) then
    return true
  end
  if data:len() < data:reported_len() then return false end
  while at + 1 < data:len() do at = at + 2 + data(at + 1, 1):uint() end
  return at ~= data:len()
end

-- Each add_ function from here on returns the reason if the message is malformed.
local function add_extensions(tree, data, at)
  while at < data:len() do
    local number = data(at, 1):uint()
    local size = at + 1 < data:len() and data(at + 1, 1):uint() or math.huge
    if at + 2 + size > data:len() then
      return "extension " .. number .. " runs past the end of the message"
    end
    local item = tree:add(data(at, 2 + size), "Extension: " .. (extension_names[number] or number))
    item:add(fields.extension_type, data(at, 1))
    item:add(fields.extension_size, data(at + 1, 1))
    local known = EXTENSIONS[number]
    if known then
      if size < size_of(known.fields) then return "extension " .. number .. " is too short" end
      add_fields(item, data, at + 2, known.name .. ".", known.fields)
    elseif number == 0 or number >= FIRST_MANDATORY_EXTENSION then
      return "extension " .. number .. " is unknown and may not be skipped"
    elseif size > 0 then
      item:add(fields.extension_value, data(at + 2, size))
      local foreign = FOREIGN_EXTENSIONS[number]
      if foreign and size == size_of(foreign.fields) then
        add_fields(item, data, at + 2, foreign.name .. ".", foreign.fields)
      end
    end
    at = at + 2 + size
  end
end

local function add_entries(tree, data, at, message, count, words)
  local size = size_of(message.columns)
  for _ = 1, math.min(count, math.floor((data:len() - at) / size)) do
    local item = tree:add(data(at, size), title(message.entries))
    local texts
    at, texts = add_fields(item, data, at, message.entries .. ".", message.columns)
    local text, second = texts[message.columns[1][1]], message.columns[2]
    if second then text = text .. " (" .. texts[second[1]] .. ")" end
    item:append_text(": " .. text)
    words[#words + 1] = text
  end
  return at
end

local function add_message(tree, data, number, words)
  local message = MESSAGES[number]
  local at, texts = add_fields(tree, data, 1, "", message.fields, message.flags)
  if at < 1 + size_of(message.fields) then return "the message is too short" end
  if message.has_etx then
    if starts_with_etx(data, at) then
      texts.etx = add_field(tree, data(at, 4), "", ETX)
      at, words.etx = at + 4, texts.etx
    end
    if texts.etx or data:len() >= math.min(at + 4, data:reported_len()) then
      tree:add(fields.dialect, texts.etx and "paper" or "rfc"):set_generated()
    end
  end
  if number == RREP then
    local hello = texts.destination == texts.originator
    tree:add(fields.hello, hello):set_generated()
    if hello then words[1], texts = "HELLO", {} end
  end
  for _, name in ipairs(SUMMARY) do
    if texts[name] then words[#words + 1] = name .. "=" .. texts[name] end
  end
  if message.entries then
    local count = tonumber(texts.count)
    local list_end = at + count * size_of(message.columns)
    if number == RERR and count == 0 then return "a RERR must name a destination" end
    at = add_entries(tree, data, at, message, count, words)
    if at < list_end then return "the list is too short" end
  end
  -- AODV-UU sends its RREP-ACK with 48 spare bytes.
  if number == RREP_ACK and not data:raw():find("[^%z]", 3) then return nil end
  return add_extensions(tree, data, at)
end

-- In a tunnel, the innermost header counts.
local function is_over_ipv6()
  local v4, v6 = { ipv4_source() }, { ipv6_source() }
  return #v6 > 0 and (#v4 == 0 or v6[#v6].offset > v4[#v4].offset)
end

-- It raises an error for a short message, after it has marked the frame as it always does.
local function call_wiresharks(data, packet, root)
  return wiresharks and pcall(wiresharks.call, wiresharks, data, packet, root)
end

local function without_etx(data, message)
  local size = 1 + size_of(message.fields)
  return message.has_etx and starts_with_etx(data, size) and data(0, size):tvb() or data
end

function etxd.dissector(data, packet, root)
  if data:len() == 0 then return 0 end
  local number = data(0, 1):uint()
  local message, is_rfcs = MESSAGES[number], number >= 1 and number <= RREP_ACK
  if (is_rfcs and is_over_ipv6()) or (number >= FIRST_DRAFT_TYPE and number <= LAST_DRAFT_TYPE) then
    call_wiresharks(data, packet, root)
    return data:len()
  end
  if is_rfcs then call_wiresharks(without_etx(data, message), packet, root) end
  local words = { message and message.name or "Type " .. number }
  local tree = root:add(etxd, data())
  tree:add(fields.type, data(0, 1))
  local problem = message and add_message(tree, data, number, words)
  local note = ""
  if not message then
    tree:add_proto_expert_info(unknown)
  elseif data:len() < data:reported_len() then
    note = " [cut by the snap length]"
  elseif problem then
    tree:add_proto_expert_info(malformed, "Malformed: " .. problem)
    note = " [malformed]"
  end
  tree:append_text(", " .. words[1])
  packet.cols.protocol = "AODV"
  if is_rfcs and wiresharks then
    packet.cols.info:append((words.etx and " ETX=" .. words.etx or "") .. note)
  else
    packet.cols.info = table.concat(words, " ") .. note
  end
  return data:len()
end

DissectorTable.get("udp.port"):add(PORT, etxd)
