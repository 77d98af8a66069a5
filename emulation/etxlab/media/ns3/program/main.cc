// Carries real nodes' frames over ns-3's 802.11, in real time. It reads one command a line, and
// ends when its input does. It takes those of links.h, and these:
//
//   port MAC INTERFACE FD FILE          add a station that is a veth's far end, and whose driver
//                                       publishes in FILE under the open directory FD
//   stock MAC ADDRESS NETMASK           add a station that runs ns-3's AODV and a UDP echo
//   start                               answers "started"; no station can be added after it
//   send FROM ADDRESS PORT WORD         a UDP datagram from a stock station
//   lag                                 answers "lag FRAMES LATE SUM_S WORST_S"
//   airtime                             answers with seconds on the air: of all but the flows, of all
//   unacknowledged                      answers with that count for each station
//
// Its one argument, a number, seeds the losses and the back-offs.

#include "links.h"
#include "port.h"
#include "stock.h"

#include <ns3/boolean.h>
#include <ns3/global-value.h>
#include <ns3/rng-seed-manager.h>

#include <deque>
#include <sstream>

namespace
{

// From one port at a time, so that a flood which the simulation cannot follow stays in the socket.
constexpr int BATCH_FRAMES = 64;

Channel channel;
std::deque<Station> stations;
std::deque<Driver> drivers;
std::deque<Port> ports;
std::map<size_t, StockNode> stockNodes;
std::vector<pollfd> inputs; // the ports, and then the commands
Pace pace;

void
AddStation(const std::string& kind, std::istream& words)
{
    Station& station = stations.emplace_back(channel, ns3::Mac48Address(Next(words).c_str()));
    const std::string where = Next(words);
    if (kind == "port")
    {
        const int directory = Next<int>(words);
        Driver& driver = drivers.emplace_back(station, directory, Next(words));
        ports.emplace_back(station, driver, channel.qos, where, pace);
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
        pace.Report();
    }
    else if (verb == "airtime")
    {
        ns3::Time control, total;
        for (const Driver& driver : drivers)
        {
            control += driver.controlAirtime;
            total += driver.airtime;
        }
        std::cout << control.GetSeconds() << " " << total.GetSeconds() << std::endl;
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

// Unbuffered, so that no command waits where poll() cannot see it.
std::string
ReadCommand()
{
    std::string line;
    for (char next = 0; next != '\n'; line += next)
    {
        if (read(STDIN_FILENO, &next, 1) != 1)
        {
            std::_Exit(0);
        }
    }
    return line;
}

// All that has come in enters the simulation at the wall clock's time.
void
Listen()
{
    using ns3::Simulator;
    const ns3::Time ahead = pace.Wait(inputs);
    for (size_t i = 0; i < ports.size(); i++)
    {
        for (int n = 0; inputs[i].revents && n < BATCH_FRAMES; n++)
        {
            const Frame frame = ports[i].Read();
            if (frame.empty())
            {
                break;
            }
            Simulator::Schedule(ahead, &Port::Transmit, &ports[i], frame);
        }
    }
    for (pollfd& commands = inputs.back(); commands.revents; poll(&commands, 1, 0))
    {
        Simulator::Schedule(ahead, &Obey, ReadCommand());
    }
    Simulator::Schedule(ahead, &Listen);
}

void
Started()
{
    for (const Port& port : ports)
    {
        inputs.push_back({port.fd, POLLIN, 0});
    }
    inputs.push_back({STDIN_FILENO, POLLIN, 0});
    pace.Start();
    std::cout << "started" << std::endl;
    Listen();
}

} // namespace

int
main(int argc, char* argv[])
try
{
    Pace::Install();
    ns3::GlobalValue::Bind("ChecksumEnabled", ns3::BooleanValue(true));
    ns3::RngSeedManager::SetRun(argc > 1 ? std::stoull(argv[1]) : 1);
    for (std::string line; (line = ReadCommand()) != "start\n";)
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
