# Runs in the virtual machine: a line a - b - c - d, of WireGuard, Ethernet and GRE.
# Each end sends datagrams to a group, and prints those of the other end that it gets.
set -eu
cd /run
until_true() { for _ in $(seq 300); do "$@" >/dev/null 2>&1 && return; sleep 0.5; done; return 1; }
on() { node=$1; shift; ip netns exec "$node" "$@"; }
trap 'tail -n 20 /run/*.log >&2' EXIT

for node in a b c d; do ip netns add $node; ip -n $node link set lo up; done
ip -n a link add wan0 type veth peer name wan0 netns b
ip -n b link add mesh0 type veth peer name mesh0 netns c
ip -n c link add wan0 type veth peer name wan0 netns d
umask 077
for node in a b; do wg genkey >$node.key; ip -n $node link add wg0 type wireguard; done
on a wg set wg0 private-key a.key peer "$(wg pubkey <b.key)" endpoint 172.16.1.2:51820 allowed-ips 0.0.0.0/0
on b wg set wg0 private-key b.key listen-port 51820 peer "$(wg pubkey <a.key)" allowed-ips 0.0.0.0/0
ip -n c link add gre1 type gre remote 172.16.1.4 local 172.16.1.3 ttl 64
ip -n d link add gre1 type gre remote 172.16.1.3 local 172.16.1.4 ttl 64
printf 'multicast = ["239.0.0.0/8"]\ntime_scale = 3\n' >etxd.toml
for each in "a 1 wg0" "b 2 wg0 mesh0" "c 3 mesh0 gre1" "d 4 gre1"; do
    # shellcheck disable=SC2086
    set -- $each
    node=$1 number=$2
    shift 2
    ip -n "$node" address add "172.16.1.$number/24" dev wan0
    for link; do ip -n "$node" address add "10.0.0.$number/24" dev "$link"; done
    for link in wan0 "$@"; do ip -n "$node" link set "$link" up; done
    on "$node" etxd run --config etxd.toml "$@" >"$node.log" 2>&1 &
done

cat >end.py <<'END'
import socket, sys, time
group = ("239.2.3.1", 6969)
sock = socket.socket(type=socket.SOCK_DGRAM)
sock.bind(group)
sock.setsockopt(0, socket.IP_ADD_MEMBERSHIP, socket.inet_aton(group[0]) + bytes(4))
sock.setsockopt(0, socket.IP_MULTICAST_LOOP, 0)
sock.settimeout(0.5)
got, give_up_at = [], time.monotonic() + 300
def send_until(word, *awaited):
    while not set(awaited) & set(got) and time.monotonic() < give_up_at:
        sock.sendto(word, group)
        time.sleep(0.5)
        try:
            while True:
                got.append(sock.recv(99))
        except TimeoutError:
            pass
send_until(b"hello", b"hello", b"heard")
send_until(b"heard", b"heard", b"same")
for word in [b"same"] * 20 + [b"done"]:
    sock.sendto(word, group)
send_until(b"done", b"done")
print(sys.argv[1], got.count(b"same"))
END
for node in a d; do until_true on $node ip route get 239.2.3.1; done
on a python3 end.py a &
on d python3 end.py d
wait $!
