// A baseline's node: a station with ns-3's own IP stack and routing, and what is counted there.
#pragma once

#include "station.h"
#include "traffic.h"

#include <ns3/arp-cache.h>
#include <ns3/internet-stack-helper.h>
#include <ns3/ipv4-interface.h>
#include <ns3/ipv4-l3-protocol.h>
#include <ns3/udp-l4-protocol.h>
#include <ns3/wifi-phy-state-helper.h>

constexpr double DEAF_DB = -1000;

struct Count
{
    unsigned long packets = 0, bytes = 0; // with the IP header
};

// What all hosts add to.
struct Tally
{
    uint16_t routingPort = 0;
    std::map<int, Count> control; // by the message's first byte
    Journeys journeys;
};

struct Watts
{
    double transmit = 0, receive = 0, idle = 0;
};

class Host
{
  public:
    Host(size_t index,
         const Station& station,
         const ns3::Ipv4RoutingHelper& routing,
         ns3::Ipv4InterfaceAddress address,
         Tally& tally)
        : station(station),
          address(address.GetLocal()),
          m_index(index),
          m_tally(tally)
    {
        using namespace ns3;
        InternetStackHelper stack;
        stack.SetIpv6StackInstall(false);
        stack.SetRoutingHelper(routing);
        stack.Install(station.node);
        const auto ip = station.node->GetObject<Ipv4L3Protocol>();
        const uint32_t number = ip->AddInterface(station.device);
        ip->AddAddress(number, address);
        ip->SetUp(number);
        m_interface = ip->GetInterface(number);
        ip->TraceConnectWithoutContext("Tx", MakeCallback(&Host::Transmitted, this));
        ip->TraceConnectWithoutContext("SendOutgoing", MakeCallback(&Host::Originated, this));
        ip->TraceConnectWithoutContext("UnicastForward", MakeCallback(&Host::Forwarding, this));
        ip->TraceConnectWithoutContext("LocalDeliver", MakeCallback(&Host::Delivered, this));
        station.device->GetPhy()->GetState()->TraceConnectWithoutContext(
            "State", MakeCallback(&Host::NoteState, this));
    }

    // The simulator has no ARP. ns-3's would shun a neighbour for 100 s after a few lost requests.
    void Know(const Host& neighbour) const
    {
        const auto entry = m_interface->GetArpCache()->Add(neighbour.address);
        entry->SetMacAddress(neighbour.station.Address());
        entry->MarkPermanent();
    }

    // While off it is deaf and dumb, but keeps its tables: ns-3's protocols cannot start afresh.
    void Switch(bool on)
    {
        const double now_s = ns3::Simulator::Now().GetSeconds();
        m_on_s += m_on ? now_s - m_since_s : 0;
        m_since_s = now_s;
        m_on = on;
        station.device->GetPhy()->SetRxGain(on ? 0 : DEAF_DB);
        Settle();
    }

    bool IsOn() const
    {
        return m_on;
    }

    double Joules(const Watts& watts) const
    {
        const double on_s = m_on_s + (m_on ? ns3::Simulator::Now().GetSeconds() - m_since_s : 0);
        return watts.idle * on_s + (watts.transmit - watts.idle) * m_sending_s +
               (watts.receive - watts.idle) * m_hearing_s;
    }

    const Station& station;
    const ns3::Ipv4Address address;
    double drops = 0;
    double battery_j = 0; // 0: it has mains power

  private:
    // The interface itself tells the routing protocol nothing, unlike Ipv4::SetDown.
    void Settle()
    {
        m_on ? m_interface->SetUp() : m_interface->SetDown();
    }

    void Transmitted(ns3::Ptr<const ns3::Packet> whole, ns3::Ptr<ns3::Ipv4>, uint32_t interface)
    {
        ns3::Ipv4Header ip;
        ns3::UdpHeader udp;
        const auto packet = whole->Copy();
        packet->RemoveHeader(ip);
        if (interface != 0 && ip.GetProtocol() == ns3::UdpL4Protocol::PROT_NUMBER &&
            ip.GetFragmentOffset() == 0 && packet->RemoveHeader(udp) &&
            udp.GetDestinationPort() == m_tally.routingPort)
        {
            uint8_t first = 0;
            packet->CopyData(&first, 1);
            m_tally.control[first].packets++;
            m_tally.control[first].bytes += whole->GetSize();
        }
    }

    void Originated(const ns3::Ipv4Header& ip, ns3::Ptr<const ns3::Packet> packet, uint32_t)
    {
        m_tally.journeys.Begin(m_index, ip, packet);
    }

    // A packet that waited at its source for a route is forwarded there too.
    void Forwarding(const ns3::Ipv4Header& ip, ns3::Ptr<const ns3::Packet>, uint32_t)
    {
        if (ip.GetSource() == address)
        {
            return;
        }
        m_tally.journeys.Pass(m_index, ip);
        Settle();
        if (drops > 0 && m_dice->GetValue() < drops)
        {
            m_interface->SetDown(); // for this instant, in which IP goes on to send the packet
            ns3::Simulator::ScheduleNow(&Host::Settle, this);
        }
    }

    void Delivered(const ns3::Ipv4Header& ip, ns3::Ptr<const ns3::Packet>, uint32_t)
    {
        m_tally.journeys.End(m_index, ip);
    }

    void NoteState(ns3::Time, ns3::Time duration, WifiPhyState state)
    {
        m_sending_s += state == WifiPhyState::TX ? duration.GetSeconds() : 0;
        const bool hears = state == WifiPhyState::RX || state == WifiPhyState::CCA_BUSY;
        m_hearing_s += hears ? duration.GetSeconds() : 0;
    }

    const size_t m_index;
    Tally& m_tally;
    ns3::Ptr<ns3::Ipv4Interface> m_interface;
    ns3::Ptr<ns3::UniformRandomVariable> m_dice = ns3::CreateObject<ns3::UniformRandomVariable>();
    bool m_on = true;
    double m_since_s = 0, m_on_s = 0, m_sending_s = 0, m_hearing_s = 0;
};
