// Joins a station to a veth: what Linux sends goes on the air, and what is heard goes to Linux.
#pragma once

#include "driver.h"
#include "pace.h"

#include <ns3/socket.h>

#include <arpa/inet.h>
#include <cstring>
#include <linux/if_packet.h>
#include <net/ethernet.h>
#include <net/if.h>
#include <sys/socket.h>
#include <system_error>
#include <vector>

#undef PACKET_OTHERHOST // Linux's macro hides ns-3's enumerator

constexpr int FIRST_FLOW_PORT = 5001, LAST_FLOW_PORT = 6001;

using Frame = std::vector<uint8_t>;

class Port
{
  public:
    Port(Station& station, Driver& driver, bool qos, const std::string& interface, Pace& pace)
        : m_station(station),
          m_driver(driver),
          m_qos(qos),
          m_pace(pace)
    {
        sockaddr_ll where{};
        where.sll_family = AF_PACKET;
        where.sll_protocol = htons(ETH_P_ALL);
        where.sll_ifindex = if_nametoindex(interface.c_str());
        if (fd < 0 || where.sll_ifindex == 0 ||
            bind(fd, reinterpret_cast<sockaddr*>(&where), sizeof where) != 0)
        {
            throw std::system_error(errno, std::generic_category(), interface);
        }
        const int yes = 1;
        setsockopt(fd, SOL_PACKET, PACKET_IGNORE_OUTGOING, &yes, sizeof yes);
        // When a node's interface comes up, this end's qdisc drops frames until a kernel worker
        // has seen the carrier. On a busy machine that takes many milliseconds.
        setsockopt(fd, SOL_PACKET, PACKET_QDISC_BYPASS, &yes, sizeof yes);
        // Only the promiscuous callback tells a broadcast from a unicast.
        station.device->SetPromiscReceiveCallback(ns3::MakeCallback(&Port::Heard, this));
    }

    // The next frame from Linux, or an empty one.
    Frame Read() const
    {
        Frame frame(ETH_FRAME_LEN);
        const ssize_t size = recv(fd, frame.data(), frame.size(), MSG_DONTWAIT | MSG_TRUNC);
        frame.resize(size > ETH_HLEN && size <= ETH_FRAME_LEN ? size : 0);
        return frame;
    }

    void Transmit(const Frame& frame) const
    {
        ether_header header;
        std::memcpy(&header, frame.data(), ETH_HLEN);
        ns3::Mac48Address to;
        to.CopyFrom(header.ether_dhost);
        const auto packet = ns3::Create<ns3::Packet>(&frame[ETH_HLEN], frame.size() - ETH_HLEN);
        // As mac80211 does: a broadcast is best effort, and unicast goes by the top of its DSCP.
        const uint16_t type = ntohs(header.ether_type);
        const bool isIp = type == ETH_P_IP || type == ETH_P_IPV6;
        if (m_qos && !to.IsGroup() && isIp && packet->GetSize() > 1)
        {
            ns3::SocketPriorityTag priority;
            priority.SetPriority(type == ETH_P_IP ? frame[ETH_HLEN + 1] >> 5
                                                  : frame[ETH_HLEN] >> 1 & 7);
            packet->AddPacketTag(priority);
        }
        if (IsOfAFlow(frame, type))
        {
            packet->AddPacketTag(ns3::FlowIdTag());
        }
        m_station.device->Send(packet, to, type);
    }

    const int fd = socket(AF_PACKET, SOCK_RAW, 0);

  private:
    // By the ports that the lab gives its flows.
    static bool IsOfAFlow(const Frame& frame, uint16_t type)
    {
        const size_t ports = ETH_HLEN + (type == ETH_P_IP ? 20 : 40);
        if ((type != ETH_P_IP && type != ETH_P_IPV6) || frame.size() < ports + 4)
        {
            return false;
        }
        const uint8_t protocol = frame[ETH_HLEN + (type == ETH_P_IP ? 9 : 6)];
        const auto isOurs = [&](size_t at) {
            const int port = frame[at] << 8 | frame[at + 1];
            return FIRST_FLOW_PORT <= port && port <= LAST_FLOW_PORT;
        };
        return (protocol == IPPROTO_UDP || protocol == IPPROTO_TCP) &&
               (isOurs(ports) || isOurs(ports + 2));
    }

    bool Heard(ns3::Ptr<ns3::NetDevice>,
               ns3::Ptr<const ns3::Packet> packet,
               uint16_t protocol,
               const ns3::Address& from,
               const ns3::Address& to,
               ns3::NetDevice::PacketType type)
    {
        if (type == ns3::NetDevice::PACKET_OTHERHOST)
        {
            return true;
        }
        ether_header header;
        ns3::Mac48Address::ConvertFrom(to).CopyTo(header.ether_dhost);
        ns3::Mac48Address::ConvertFrom(from).CopyTo(header.ether_shost);
        header.ether_type = htons(protocol);
        Frame frame(ETH_HLEN + packet->GetSize());
        std::memcpy(frame.data(), &header, ETH_HLEN);
        packet->CopyData(&frame[ETH_HLEN], packet->GetSize());
        m_pace.NoteFrame();
        m_driver.Received(ns3::Mac48Address::ConvertFrom(from));
        send(fd, frame.data(), frame.size(), MSG_DONTWAIT); // fails while the node is switched off
        return true;
    }

    Station& m_station;
    Driver& m_driver;
    const bool m_qos;
    Pace& m_pace;
};
