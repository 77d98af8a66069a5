// Carries real nodes' frames over ns-3's 802.11, in real time. It reads one command a line, and
// ends when its input does. It takes those of links.h, and these:
//
//   port MAC INTERFACE FD FILE          add a station that is a veth's far end, and whose driver
//                                       publishes in FILE under the open directory FD
//   stock MAC ADDRESS NETMASK           add a station that runs ns-3's AODV and a UDP echo
//   start                               answers "started"; no station can be added after it
//   send FROM ADDRESS PORT WORD         a UDP datagram from a stock station
//   lag                                 answers "lag FRAMES LATE SUM_S WORST_S"
//   unacknowledged                      answers with that count for each station
//
// Its one argument, a number, seeds the losses and the back-offs.

#include "links.h"
#include "port.h"
#include "stock.h"

#include <ns3/boolean.h>
#include <ns3/global-value.h>
#include <ns3/rng-seed-manager.h>

#include <atomic>
#include <deque>
#include <poll.h>
#include <sstream>
#include <thread>

namespace
{

// Frames from Linux that the simulation has yet to take. More means that it cannot keep up.
constexpr int MAX_BACKLOG = 10000;

Channel channel;
std::deque<Station> stations;
std::deque<Driver> drivers;
std::deque<Port> ports;
std::map<size_t, StockNode> stockNodes;
std::atomic<int> backlog;
Lag lag;

void
AddStation(const std::string& kind, std::istream& words)
{
    Station& station = stations.emplace_back(channel, ns3::Mac48Address(Next(words).c_str()));
    const std::string where = Next(words);
    if (kind == "port")
    {
        const int directory = Next<int>(words);
        Driver& driver = drivers.emplace_back(station, directory, Next(words));
        ports.emplace_back(station, driver, channel.qos, where, lag);
    }
    else
    {
        stockNodes.try_emplace(stations.size() - 1, station, where, Next(words));
    }
}

void
Obey(const std::string& line)
{
    std::istringstream words(line);
    const std::string verb = Next(words);
    if (ObeyAir(verb, words, channel, stations))
    {
        return;
    }
    if (verb == "port" || verb == "stock")
    {
        AddStation(verb, words);
    }
    else if (verb == "send")
    {
        const StockNode& from = stockNodes.at(Next<size_t>(words));
        const std::string address = Next(words);
        const uint16_t port = Next<uint16_t>(words);
        from.Send(address, port, Next(words));
    }
    else if (verb == "lag")
    {
        lag.Report();
    }
    else if (verb == "unacknowledged")
    {
        for (const Station& station : stations)
        {
            std::cout << station.unacknowledged << ' ';
        }
        std::cout << std::endl;
    }
    else
    {
        throw std::invalid_argument("unknown command: " + line);
    }
}

// The one way for another thread to reach the simulation: `job` runs there, at this instant.
template <typename Job>
void
Post(Job job)
{
    using ns3::Simulator;
    Simulator::ScheduleWithContext(Simulator::NO_CONTEXT, ns3::Time(0), ns3::MakeEvent(job));
}

void
ReadCommands()
{
    for (std::string line; std::getline(std::cin, line);)
    {
        Post([line] { Obey(line); });
    }
    std::_Exit(0);
}

void
ReadFrames()
{
    std::vector<pollfd> sockets;
    for (const Port& port : ports)
    {
        sockets.push_back({port.fd, POLLIN, 0});
    }
    while (true)
    {
        poll(sockets.data(), sockets.size(), -1);
        for (size_t i = 0; i < sockets.size(); i++)
        {
            const Frame frame = sockets[i].revents ? ports[i].Read() : Frame();
            if (!frame.empty() && backlog < MAX_BACKLOG)
            {
                backlog++;
                Post([i, frame] {
                    backlog--;
                    ports[i].Transmit(frame);
                });
            }
        }
    }
}

// The scheduler notices other threads' events only while it waits for one of its own.
void
KeepAwake()
{
    ns3::Simulator::Schedule(ns3::Seconds(1), &KeepAwake);
}

void
Started()
{
    Lag::AskForPriority();
    std::thread(ReadCommands).detach();
    std::thread(ReadFrames).detach();
    KeepAwake();
    std::cout << "started" << std::endl;
}

} // namespace

int
main(int argc, char* argv[])
try
{
    ns3::GlobalValue::Bind("SimulatorImplementationType",
                           ns3::StringValue("ns3::RealtimeSimulatorImpl"));
    ns3::GlobalValue::Bind("ChecksumEnabled", ns3::BooleanValue(true));
    ns3::RngSeedManager::SetRun(argc > 1 ? std::stoull(argv[1]) : 1);
    for (std::string line; std::getline(std::cin, line) && line != "start";)
    {
        Obey(line);
    }
    ns3::Simulator::Schedule(ns3::MilliSeconds(1), &Started); // after the stations' own start
    ns3::Simulator::Run();
}
catch (const std::exception& error)
{
    std::cerr << error.what() << std::endl;
    std::_Exit(1);
}
