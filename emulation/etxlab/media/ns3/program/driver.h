// What a Linux driver would know of a station's neighbours, published in a file for its daemon.
#pragma once

#include "station.h"

#include <ns3/flow-id-tag.h>
#include <ns3/wifi-phy-state-helper.h>
#include <ns3/wifi-psdu.h>

#include <fcntl.h>
#include <sstream>
#include <unistd.h>

class Driver
{
  public:
    static constexpr double PUBLISH_S = 0.05; // also how often Minstrel's chances are updated
    static constexpr int IDLE_TICKS = 10;     // between publications while it sends no unicast
    static constexpr double KEPT = 0.75;      // of a rate's old chance of success
    static constexpr double MOST_CHANCE = 0.9;
    static constexpr double USUAL_BITS = 1200 * 8;
    static constexpr double OVERHEAD_S = 190e-6; // back-off, preamble and acknowledgement

    // `file` is relative to the open directory `directory`.
    Driver(Station& station, int directory, const std::string& file)
        : m_station(station),
          m_directory(directory),
          m_file(file)
    {
        using ns3::MakeCallback;
        const auto mac = station.device->GetMac();
        station.device->GetPhy()->TraceConnectWithoutContext("PhyTxPsduBegin",
                                                             MakeCallback(&Driver::Trying, this));
        mac->TraceConnectWithoutContext("AckedMpdu", MakeCallback(&Driver::Acknowledged, this));
        mac->TraceConnectWithoutContext("DroppedMpdu", MakeCallback(&Driver::Dropped, this));
        station.device->GetPhy()->GetState()->TraceConnectWithoutContext(
            "State", MakeCallback(&Driver::Was, this));
        Publish();
    }

    void Received(ns3::Mac48Address from)
    {
        m_peers[from].signalDbm = m_station.SignalDbm(from);
    }

    ns3::Time controlAirtime; // of the packets that have no FlowIdTag
    ns3::Time airtime;        // of every frame

  private:
    struct Rate
    {
        unsigned tried = 0;
        unsigned acknowledged = 0;
        std::optional<double> chance;
    };

    struct Peer
    {
        unsigned long sent = 0, retries = 0, failed = 0;
        std::optional<double> signalDbm;
        uint64_t triedBps = 0, acknowledgedBps = 0;
        std::map<uint64_t, Rate> rates;
    };

    // The enumeration came into ns-3's namespace in 3.42.
    using PhyState = decltype(std::declval<ns3::WifiPhyStateHelper>().GetState());

    void Was(ns3::Time, ns3::Time duration, PhyState state)
    {
        m_busy += state == PhyState::IDLE ? ns3::Time(0) : duration;
    }

    void Trying(ns3::WifiConstPsduMap psdus, ns3::WifiTxVector vector, double)
    {
        const ns3::WifiMacHeader& header = psdus.begin()->second->GetHeader(0);
        const auto band = m_station.device->GetPhy()->GetPhyBand();
        const ns3::Time duration = ns3::WifiPhy::CalculateTxDuration(psdus, vector, band);
        airtime += duration;
        ns3::FlowIdTag flow;
        if (header.IsData() && !psdus.begin()->second->GetPayload(0)->PeekPacketTag(flow))
        {
            controlAirtime += duration;
        }
        if (header.IsData() && !header.GetAddr1().IsGroup())
        {
            Peer& peer = m_peers[header.GetAddr1()];
            peer.retries += header.IsRetry();
            peer.triedBps = vector.GetMode().GetDataRate(vector);
            peer.rates[peer.triedBps].tried++;
        }
    }

    void Acknowledged(ns3::Ptr<const ns3::WifiMpdu> frame)
    {
        Peer& peer = m_peers[frame->GetHeader().GetAddr1()];
        peer.sent++;
        peer.acknowledgedBps = peer.triedBps;
        peer.rates[peer.triedBps].acknowledged++;
        m_changed = true;
    }

    void Dropped(ns3::WifiMacDropReason reason, ns3::Ptr<const ns3::WifiMpdu> frame)
    {
        if (reason == ns3::WIFI_MAC_DROP_REACHED_RETRY_LIMIT)
        {
            Peer& peer = m_peers[frame->GetHeader().GetAddr1()];
            peer.sent++;
            peer.failed++;
            m_changed = true;
        }
    }

    // As Minstrel reckons it. ns-3's Minstrel keeps its own table private.
    static double ExpectedBps(Peer& peer)
    {
        double best = 0;
        for (auto& [bps, rate] : peer.rates)
        {
            if (rate.tried)
            {
                const double chance = std::min(1.0, double(rate.acknowledged) / rate.tried);
                rate = {0, 0, chance + KEPT * (rate.chance.value_or(chance) - chance)};
            }
            const double chance = std::min(rate.chance.value_or(0), MOST_CHANCE);
            best = std::max(best, chance * USUAL_BITS / (USUAL_BITS / bps + OVERHEAD_S));
        }
        return best;
    }

    void Publish()
    {
        ns3::Simulator::Schedule(ns3::Seconds(PUBLISH_S), &Driver::Publish, this);
        if (!std::exchange(m_changed, false) && m_ticks++ % IDLE_TICKS)
        {
            return;
        }
        const std::string unfinished = m_file + ".new";
        const int fd = openat(m_directory, unfinished.c_str(), O_WRONLY | O_CREAT | O_TRUNC, 0644);
        if (fd < 0) // the node runs no etxd
        {
            return;
        }
        const std::string text = Describe();
        if (write(fd, text.data(), text.size()) == ssize_t(text.size()))
        {
            renameat(m_directory, unfinished.c_str(), m_directory, m_file.c_str());
        }
        close(fd);
    }

    std::string Describe()
    {
        std::ostringstream json;
        const char* separator = "";
        json << "{\"active_ms\":" << ns3::Simulator::Now().GetMilliSeconds()
             << ",\"busy_ms\":" << m_busy.GetMilliSeconds() << ",\"fixed_rates\":" << std::boolalpha
             << (m_station.FixedBps({}) > 0) << ",\"stations\":{";
        for (auto& [address, peer] : m_peers)
        {
            json << std::exchange(separator, ",") << '"' << address << "\":{\"sent\":" << peer.sent
                 << ",\"retries\":" << peer.retries << ",\"failed\":" << peer.failed;
            if (peer.signalDbm)
            {
                json << ",\"signal_dbm\":" << std::lround(*peer.signalDbm);
            }
            if (const uint64_t fixedBps = m_station.FixedBps(address))
            {
                json << ",\"bit_rate_bps\":" << fixedBps;
            }
            else if (peer.acknowledgedBps)
            {
                json << ",\"bit_rate_bps\":" << peer.acknowledgedBps
                     << ",\"throughput_bps\":" << std::lround(ExpectedBps(peer));
            }
            json << '}';
        }
        json << "}}";
        return json.str();
    }

    Station& m_station;
    const int m_directory;
    const std::string m_file;
    std::map<ns3::Mac48Address, Peer> m_peers;
    ns3::Time m_busy;
    bool m_changed = true;
    unsigned m_ticks = 0;
};
