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
#include <ns3/yans-wifi-channel.h>
#include <ns3/yans-wifi-helper.h>
#include <ns3/yans-wifi-phy.h>

struct Channel
{
    std::string standard; // "802.11b" or "802.11g"
    std::string mode;     // ns-3's name for the bit rate
    unsigned tries = 0;
    unsigned queueFrames = 0;
    bool qos = false; // 802.11e's four queues in place of one
};

class Station
{
  public:
    Station(const Channel& channel, ns3::Mac48Address address)
    {
        using namespace ns3;
        node->AggregateObject(CreateObject<ConstantPositionMobilityModel>());
        m_reach->SetPropagationLossModel(m_fading);
        m_reach->SetPropagationDelayModel(CreateObject<ConstantSpeedPropagationDelayModel>());

        YansWifiPhyHelper phy;
        phy.SetChannel(m_reach);
        phy.Set("CcaEdThreshold", DoubleValue(CARRIER_SENSE_DBM));
        phy.Set("CcaSensitivity", DoubleValue(CARRIER_SENSE_DBM));
        WifiMacHelper mac;
        mac.SetType("ns3::AdhocWifiMac", "QosSupported", BooleanValue(channel.qos));
        WifiHelper wifi;
        wifi.SetStandard(channel.standard == "802.11g" ? WIFI_STANDARD_80211g
                                                       : WIFI_STANDARD_80211b);
        wifi.SetRemoteStationManager(LinkRates::GetTypeId().GetName(),
                                     "ControlMode", StringValue(channel.mode),
                                     "NonUnicastMode", StringValue(channel.mode));
        device = DynamicCast<WifiNetDevice>(wifi.Install(phy, mac, node).Get(0));
        // From ns-3 3.44 on, the MAC counts a frame's tries, and MaxSsrc is a fatal error.
        const UintegerValue tries(channel.tries);
        if (!device->GetMac()->SetAttributeFailSafe("FrameRetryLimit", tries))
        {
            device->GetRemoteStationManager()->SetAttribute("MaxSsrc", tries);
        }
        device->SetAddress(address);
        // ns-3 3.37 does not pass a new address on, and the station would acknowledge nothing.
        device->GetMac()->GetFrameExchangeManager()->SetAddress(address);
        device->GetRemoteStationManager()->TraceConnectWithoutContext(
            "MacTxDataFailed", MakeCallback(&Station::NoteUnacknowledged, this));
        const std::vector<AcIndex> queues =
            channel.qos ? std::vector{AC_BE, AC_BK, AC_VI, AC_VO} : std::vector{AC_BE_NQOS};
        for (const AcIndex queue : queues)
        {
            device->GetMac()->GetTxopQueue(queue)->SetMaxSize(
                QueueSize(PACKETS, channel.queueFrames));
        }
    }

    ns3::Mac48Address Address() const
    {
        return ns3::Mac48Address::ConvertFrom(device->GetAddress());
    }

    void SetLoss(const Station& receiver, double loss)
    {
        if (m_fading->SetLoss(receiver.node->GetObject<ns3::MobilityModel>(), loss))
        {
            m_reach->Add(ns3::DynamicCast<ns3::YansWifiPhy>(receiver.device->GetPhy()));
        }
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
    void NoteUnacknowledged(ns3::Mac48Address)
    {
        unacknowledged++;
    }

    // Each station sends on a channel object of its own that lists only its neighbours. On a
    // common one, every frame would cost an event at every station in the network.
    ns3::Ptr<ns3::YansWifiChannel> m_reach = ns3::CreateObject<ns3::YansWifiChannel>();
    ns3::Ptr<Fading> m_fading = ns3::CreateObject<Fading>();
};
