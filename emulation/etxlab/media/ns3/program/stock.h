// A station that runs ns-3's own IP stack and AODV, to try etxd against another implementation.
#pragma once

#include "station.h"

#include <ns3/aodv-helper.h>
#include <ns3/inet-socket-address.h>
#include <ns3/internet-stack-helper.h>
#include <ns3/ipv4.h>
#include <ns3/socket.h>
#include <ns3/udp-socket-factory.h>

constexpr uint16_t ECHO_PORT = 7;

class StockNode
{
  public:
    StockNode(const Station& station, const std::string& address, const std::string& netmask)
    {
        using namespace ns3;
        InternetStackHelper stack;
        stack.SetIpv6StackInstall(false);
        stack.SetRoutingHelper(AodvHelper());
        stack.Install(station.node);
        const auto ip = station.node->GetObject<Ipv4>();
        const uint32_t interface = ip->AddInterface(station.device);
        ip->AddAddress(interface, {Ipv4Address(address.c_str()), Ipv4Mask(netmask.c_str())});
        ip->SetUp(interface);

        m_echo = Socket::CreateSocket(station.node, UdpSocketFactory::GetTypeId());
        m_echo->Bind(InetSocketAddress(Ipv4Address::GetAny(), ECHO_PORT));
        m_echo->SetRecvCallback(MakeCallback(&StockNode::Echo));
        m_sender = Socket::CreateSocket(station.node, UdpSocketFactory::GetTypeId());
    }

    void Send(const std::string& address, uint16_t port, const std::string& word) const
    {
        const ns3::InetSocketAddress to(ns3::Ipv4Address(address.c_str()), port);
        m_sender->SendTo(reinterpret_cast<const uint8_t*>(word.data()), word.size(), 0, to);
    }

  private:
    static void Echo(ns3::Ptr<ns3::Socket> socket)
    {
        ns3::Address from;
        const auto packet = socket->RecvFrom(from);
        packet->RemoveAllPacketTags();
        socket->SendTo(packet, 0, from);
    }

    ns3::Ptr<ns3::Socket> m_echo;
    ns3::Ptr<ns3::Socket> m_sender;
};
