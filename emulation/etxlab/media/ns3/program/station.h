// One ad hoc 802.11 station.
#pragma once

#include "air.h"

#include <ns3/boolean.h>
#include <ns3/constant-position-mobility-model.h>
#include <ns3/double.h>
#include <ns3/frame-exchange-manager.h>
#include <ns3/node.h>
#include <ns3/propagation-delay-model.h>
#include <ns3/qos-txop.h>
#include <ns3/string.h>
#include <ns3/uinteger.h>
#include <ns3/wifi-mac-queue.h>
#include <ns3/wifi-mac.h>
#include <ns3/wifi-net-device.h>
#include <ns3/wifi-psdu.h>
#include <ns3/yans-wifi-channel.h>
#include <ns3/yans-wifi-helper.h>
#include <ns3/yans-wifi-phy.h>

constexpr unsigned RTS_BYTES = 500;
constexpr double NEVER_S = 1e6;

class Station
{
  public:
    Station(const Channel& channel, ns3::Mac48Address address)
        : m_fading(ns3::CreateObject<Fading>(channel))
    {
        using namespace ns3;
        node->AggregateObject(CreateObject<ConstantPositionMobilityModel>());
        m_reach->SetPropagationLossModel(m_fading);
        m_reach->SetPropagationDelayModel(CreateObject<ConstantSpeedPropagationDelayModel>());

        YansWifiPhyHelper phy;
        phy.SetChannel(m_reach);
        // Any signal that counts as interference also holds the air.
        for (const char* threshold : {"CcaEdThreshold", "CcaSensitivity", "RxSensitivity"})
        {
            phy.Set(threshold, DoubleValue(channel.sensedDbm));
        }
        phy.SetErrorRateModel("ns3::NistErrorRateModel");
        const bool hasQueues = channel.qos || channel.IsAdaptive();
        WifiMacHelper mac;
        mac.SetType("ns3::AdhocWifiMac", "QosSupported", BooleanValue(hasQueues),
                    "BE_MaxAmpduSize", UintegerValue(0), "VI_MaxAmpduSize", UintegerValue(0));
        WifiHelper wifi;
        const StringValue mode(channel.mode);
        if (channel.IsAdaptive())
        {
            phy.Set("ChannelSettings", StringValue("{36, 20, BAND_5GHZ, 0}"));
            wifi.SetStandard(WIFI_STANDARD_80211n);
            wifi.SetRemoteStationManager("ns3::MinstrelHtWifiManager", "NonUnicastMode", mode);
        }
        else
        {
            wifi.SetStandard(channel.standard == "802.11g" ? WIFI_STANDARD_80211g
                                                           : WIFI_STANDARD_80211b);
            wifi.SetRemoteStationManager(LinkRates::GetTypeId().GetName(),
                                         "ControlMode", mode, "NonUnicastMode", mode);
        }
        device = DynamicCast<WifiNetDevice>(wifi.Install(phy, mac, node).Get(0));
        device->GetPhy()->SetPreambleDetectionModel(CreateObject<Detection>(channel.weakestDbm));
        // From ns-3 3.44 on, the MAC counts a frame's tries, and MaxSsrc is a fatal error.
        const UintegerValue tries(channel.tries);
        if (!device->GetMac()->SetAttributeFailSafe("FrameRetryLimit", tries))
        {
            device->GetRemoteStationManager()->SetAttribute("MaxSsrc", tries);
        }
        if (channel.rts)
        {
            device->GetRemoteStationManager()->SetRtsCtsThreshold(RTS_BYTES);
        }
        device->SetAddress(address);
        // ns-3 3.37 does not pass a new address on, and the station would acknowledge nothing.
        device->GetMac()->GetFrameExchangeManager()->SetAddress(address);
        device->GetRemoteStationManager()->TraceConnectWithoutContext(
            "MacTxDataFailed", MakeCallback(&Station::NoteUnacknowledged, this));
        device->GetPhy()->TraceConnectWithoutContext("PhyTxPsduBegin",
                                                     MakeCallback(&Station::NoteFrame, this));
        const std::vector<AcIndex> queues =
            hasQueues ? std::vector{AC_BE, AC_BK, AC_VI, AC_VO} : std::vector{AC_BE_NQOS};
        for (const AcIndex queue : queues)
        {
            const auto frames = device->GetMac()->GetTxopQueue(queue);
            frames->SetMaxSize(QueueSize(PACKETS, channel.queueFrames));
            frames->SetMaxDelay(Seconds(channel.queueTimeoutS ? channel.queueTimeoutS : NEVER_S));
        }
    }

    ns3::Mac48Address Address() const
    {
        return ns3::Mac48Address::ConvertFrom(device->GetAddress());
    }

    // `figure` is the mean signal in dBm, or else the share of frames lost.
    void SetWay(Station& receiver, bool isSignal, double figure, double unicastLoss)
    {
        const auto [entry, isNew] =
            m_fading->ways.try_emplace(receiver.node->GetObject<ns3::MobilityModel>());
        Way& way = entry->second;
        if (isNew)
        {
            m_reach->Add(ns3::DynamicCast<ns3::YansWifiPhy>(receiver.device->GetPhy()));
            receiver.m_incoming[Address()] = m_outgoing[receiver.Address()] = &way;
        }
        if (isSignal != way.signalDbm.has_value())
        {
            way.luckEnds = ns3::Time(0);
        }
        way.signalDbm = isSignal ? std::optional(figure) : std::nullopt;
        way.loss = figure;
        way.unicastLoss = unicastLoss;
    }

    double SignalDbm(ns3::Mac48Address sender) const
    {
        return m_incoming.at(sender)->lastDbm;
    }

    // The bit rate to a neighbour, or 0 if rate control chooses it.
    uint64_t FixedBps(ns3::Mac48Address neighbour) const
    {
        const auto rates = ns3::DynamicCast<LinkRates>(device->GetRemoteStationManager());
        return rates ? rates->ModeTo(neighbour).GetDataRate(OFDM_WIDTH_MHZ) : 0;
    }

    void SetRate(const Station& receiver, const std::string& mode)
    {
        ns3::DynamicCast<LinkRates>(device->GetRemoteStationManager())
            ->SetRate(receiver.Address(), ns3::WifiMode(mode));
    }

    ns3::Ptr<ns3::Node> node = ns3::CreateObject<ns3::Node>();
    ns3::Ptr<ns3::WifiNetDevice> device;
    unsigned long unacknowledged = 0; // tries at sending a unicast frame that drew no answer

  private:
    void NoteFrame(ns3::WifiConstPsduMap psdus, ns3::WifiTxVector, double)
    {
        const ns3::WifiMacHeader& header = psdus.begin()->second->GetHeader(0);
        if (const auto way = m_outgoing.find(header.GetAddr1()); way != m_outgoing.end())
        {
            way->second->carriesUnicast = header.IsData() && way->second->unicastLoss > 0;
        }
    }

    void NoteUnacknowledged(ns3::Mac48Address)
    {
        unacknowledged++;
    }

    // Each station sends on a channel object of its own that lists only its neighbours. On a
    // common one, every frame would cost an event at every station in the network.
    ns3::Ptr<ns3::YansWifiChannel> m_reach = ns3::CreateObject<ns3::YansWifiChannel>();
    ns3::Ptr<Fading> m_fading;
    std::map<ns3::Mac48Address, Way*> m_incoming, m_outgoing; // by the far end
};
