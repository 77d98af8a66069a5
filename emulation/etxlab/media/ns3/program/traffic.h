// A baseline's flows, and what becomes of each of their packets. It prints:
//
//   sent FLOW AT_S NUMBER BYTES         a datagram, or one transmission of a TCP data segment
//   arrived FLOW AT_S INDEX NODE...     the flow's INDEXth such packet, and the nodes that it passed
//   read FLOW AT_S BYTES                a TCP receiver's application has read so much
#pragma once

#include <ns3/inet-socket-address.h>
#include <ns3/ipv4-header.h>
#include <ns3/node.h>
#include <ns3/simulator.h>
#include <ns3/socket.h>
#include <ns3/tcp-header.h>
#include <ns3/tcp-l4-protocol.h>
#include <ns3/tcp-socket-factory.h>
#include <ns3/udp-header.h>
#include <ns3/udp-socket-factory.h>
#include <ns3/uinteger.h>

#include <iostream>
#include <map>
#include <tuple>
#include <vector>

constexpr double RECONNECT_S = 1;

struct FlowSpec
{
    size_t index;
    bool tcp;
    ns3::Ipv4Address to;
    uint16_t port;
    double start_s, stop_s;
    uint32_t size;
    double interval_s; // 0: as fast as TCP goes
};

class Flow
{
  public:
    Flow(const FlowSpec& spec, ns3::Ptr<ns3::Node> source, ns3::Ptr<ns3::Node> destination)
        : spec(spec),
          m_source(source),
          m_receiver(Open(destination))
    {
        using namespace ns3;
        m_receiver->Bind(InetSocketAddress(Ipv4Address::GetAny(), spec.port));
        m_receiver->SetRecvCallback(MakeCallback(&Flow::Read, this));
        if (spec.tcp)
        {
            m_receiver->Listen();
            m_receiver->SetAcceptCallback(MakeNullCallback<bool, Ptr<Socket>, const Address&>(),
                                          MakeCallback(&Flow::Accept, this));
        }
        Simulator::ScheduleWithContext(source->GetId(), Seconds(spec.start_s), &Flow::Start, this);
    }

    // Returns the packet's index.
    size_t NoteSent(uint32_t bytes, uint32_t sequence = 0)
    {
        Say("sent") << ' ' << (spec.tcp ? sequence / spec.size : m_sent) << ' ' << bytes << '\n';
        return m_sent++;
    }

    std::ostream& Say(const char* verb) const
    {
        return std::cout << verb << ' ' << spec.index << ' ' << ns3::Simulator::Now().GetSeconds();
    }

    const FlowSpec spec;

  private:
    ns3::Ptr<ns3::Socket> Open(ns3::Ptr<ns3::Node> node) const
    {
        using namespace ns3;
        if (!spec.tcp)
        {
            return Socket::CreateSocket(node, UdpSocketFactory::GetTypeId());
        }
        const auto socket = Socket::CreateSocket(node, TcpSocketFactory::GetTypeId());
        socket->SetAttribute("SegmentSize", UintegerValue(spec.size));
        return socket;
    }

    bool HasStopped() const
    {
        return ns3::Simulator::Now().GetSeconds() >= spec.stop_s;
    }

    void Start()
    {
        Connect();
        if (spec.interval_s > 0)
        {
            Tick();
        }
    }

    // A transfer that finds no route, or that TCP gives up, begins again.
    void Connect()
    {
        using namespace ns3;
        if (HasStopped())
        {
            return;
        }
        m_sender = Open(m_source);
        if (spec.tcp)
        {
            const auto retry = MakeCallback(&Flow::Retry, this);
            m_sender->SetConnectCallback(MakeCallback(&Flow::Connected, this), retry);
            m_sender->SetCloseCallbacks(retry, retry);
            m_sender->SetSendCallback(MakeCallback(&Flow::Write, this));
        }
        if (m_sender->Connect(InetSocketAddress(spec.to, spec.port)) != 0)
        {
            Retry(m_sender);
        }
    }

    void Retry(ns3::Ptr<ns3::Socket>)
    {
        m_connected = false;
        m_retry.Cancel();
        m_retry = ns3::Simulator::Schedule(ns3::Seconds(RECONNECT_S), &Flow::Connect, this);
    }

    void Connected(ns3::Ptr<ns3::Socket> socket)
    {
        m_connected = true;
        Write(socket, 0);
    }

    void Tick()
    {
        if (HasStopped())
        {
            return;
        }
        if (spec.tcp)
        {
            m_due++;
            Write(m_sender, 0);
        }
        else if (m_sender->Send(ns3::Create<ns3::Packet>(spec.size)) < 0)
        {
            NoteSent(spec.size); // with no route it never reaches IP, where the others are noted
        }
        ns3::Simulator::Schedule(ns3::Seconds(spec.interval_s), &Flow::Tick, this);
    }

    void Write(ns3::Ptr<ns3::Socket>, uint32_t)
    {
        while (m_connected && !HasStopped() && (m_due > 0 || spec.interval_s == 0) &&
               m_sender->GetTxAvailable() >= spec.size &&
               m_sender->Send(ns3::Create<ns3::Packet>(spec.size)) > 0)
        {
            m_due--;
        }
    }

    void Accept(ns3::Ptr<ns3::Socket> socket, const ns3::Address&)
    {
        socket->SetRecvCallback(ns3::MakeCallback(&Flow::Read, this));
    }

    void Read(ns3::Ptr<ns3::Socket> socket)
    {
        for (ns3::Ptr<ns3::Packet> packet; (packet = socket->Recv()) && packet->GetSize();)
        {
            if (spec.tcp && !HasStopped()) // what the sender's buffer still holds does not count
            {
                Say("read") << ' ' << packet->GetSize() << '\n';
            }
        }
    }

    ns3::Ptr<ns3::Node> m_source;
    ns3::Ptr<ns3::Socket> m_receiver, m_sender;
    ns3::EventId m_retry;
    size_t m_sent = 0;
    long m_due = 0; // segments that a TCP flow with a rate has yet to write
    bool m_connected = false;
};

// Follows the flows' packets through the nodes' IP layers. Asking a routing protocol for its
// route would disturb it.
class Journeys
{
  public:
    void Add(Flow& flow)
    {
        m_flows[{flow.spec.to.Get(), flow.spec.port}] = &flow;
    }

    // `packet` begins with its transport header.
    void Begin(size_t node, const ns3::Ipv4Header& ip, ns3::Ptr<const ns3::Packet> packet)
    {
        ns3::UdpHeader udp;
        ns3::TcpHeader tcp;
        const bool isTcp = ip.GetProtocol() == ns3::TcpL4Protocol::PROT_NUMBER;
        const uint32_t header = isTcp ? packet->PeekHeader(tcp) : packet->PeekHeader(udp);
        const uint16_t port = isTcp ? tcp.GetDestinationPort() : udp.GetDestinationPort();
        const auto found = m_flows.find({ip.GetDestination().Get(), port});
        if (found != m_flows.end() && found->second->spec.tcp == isTcp && packet->GetSize() > header)
        {
            Flow* flow = found->second;
            const uint32_t sequence = tcp.GetSequenceNumber().GetValue();
            m_underWay[KeyOf(ip)] = {flow, flow->NoteSent(packet->GetSize() - header, sequence), {node}};
        }
    }

    void Pass(size_t node, const ns3::Ipv4Header& ip)
    {
        if (const auto found = m_underWay.find(KeyOf(ip)); found != m_underWay.end())
        {
            found->second.path.push_back(node);
        }
    }

    void End(size_t node, const ns3::Ipv4Header& ip)
    {
        if (const auto entry = m_underWay.extract(KeyOf(ip)))
        {
            const Journey& journey = entry.mapped();
            journey.flow->Say("arrived") << ' ' << journey.index;
            for (const size_t passed : journey.path)
            {
                std::cout << ' ' << passed;
            }
            std::cout << ' ' << node << '\n';
        }
    }

  private:
    using Key = std::tuple<uint32_t, uint32_t, uint8_t, uint16_t>;

    struct Journey
    {
        Flow* flow;
        size_t index;
        std::vector<size_t> path;
    };

    static Key KeyOf(const ns3::Ipv4Header& ip)
    {
        return {ip.GetSource().Get(), ip.GetDestination().Get(), ip.GetProtocol(),
                ip.GetIdentification()};
    }

    std::map<std::pair<uint32_t, uint16_t>, Flow*> m_flows;
    std::map<Key, Journey> m_underWay;
};
