// Runs a whole scenario under one of ns-3's own routing protocols, in virtual time.
//
//   baseline aodv|olsr|dsdv SEED DURATION_S
//
// It first reads all of its commands, one a line: those of links.h, and these.
//
//   energy TRANSMIT_W RECEIVE_W IDLE_W
//   host MAC ADDRESS NETMASK DROPS BATTERY_J
//   know FROM TO                        fill FROM's ARP entry for TO
//   flow udp|tcp FROM TO PORT START_S STOP_S BYTES INTERVAL_S
//   power HOST 0|1
//   at SECONDS COMMAND
//
// It prints the lines of traffic.h, and these.
//
//   time AT_S                           each second
//   exhausted HOST AT_S
//   control FIRST_BYTE PACKETS BYTES    at the end, as is
//   used HOST JOULES

#include "host.h"
#include "links.h"

#include <ns3/aodv-helper.h>
#include <ns3/dsdv-helper.h>
#include <ns3/olsr-helper.h>
#include <ns3/rng-seed-manager.h>

#include <iomanip>
#include <memory>
#include <set>
#include <sstream>

namespace
{

Channel channel;
Watts watts;
Tally tally;
std::unique_ptr<ns3::Ipv4RoutingHelper> routing;
std::deque<Station> stations;
std::deque<Host> hosts;
std::deque<Flow> flows;
std::set<size_t> exhausted;

void
ChooseRouting(const std::string& name)
{
    if (name == "aodv")
    {
        routing = std::make_unique<ns3::AodvHelper>();
        tally.routingPort = 654;
    }
    else if (name == "olsr")
    {
        routing = std::make_unique<ns3::OlsrHelper>();
        tally.routingPort = 698;
    }
    else
    {
        routing = std::make_unique<ns3::DsdvHelper>();
        tally.routingPort = 269;
    }
}

void
AddHost(std::istream& words)
{
    const Station& station = stations.emplace_back(channel, ns3::Mac48Address(Next(words).c_str()));
    const ns3::Ipv4Address address(Next(words).c_str());
    const ns3::Ipv4InterfaceAddress own(address, ns3::Ipv4Mask(Next(words).c_str()));
    Host& host = hosts.emplace_back(hosts.size(), station, *routing, own, tally);
    words >> host.drops >> host.battery_j;
}

void
AddFlow(std::istream& words)
{
    FlowSpec spec{flows.size(), Next(words) == "tcp"};
    const Host& from = hosts.at(Next<size_t>(words));
    const Host& to = hosts.at(Next<size_t>(words));
    spec.to = to.address;
    words >> spec.port >> spec.start_s >> spec.stop_s >> spec.size >> spec.interval_s;
    tally.journeys.Add(flows.emplace_back(spec, from.station.node, to.station.node));
}

void
Obey(std::string line)
{
    std::istringstream words(line);
    const std::string verb = Next(words);
    if (verb == "at")
    {
        const ns3::Time at = ns3::Seconds(Next<double>(words));
        std::getline(words, line);
        ns3::Simulator::Schedule(at, &Obey, line);
    }
    else if (verb == "energy")
    {
        words >> watts.transmit >> watts.receive >> watts.idle;
    }
    else if (verb == "host")
    {
        AddHost(words);
    }
    else if (verb == "flow")
    {
        AddFlow(words);
    }
    else if (verb == "know")
    {
        const Host& host = hosts.at(Next<size_t>(words));
        host.Know(hosts.at(Next<size_t>(words)));
    }
    else if (verb == "power")
    {
        const size_t index = Next<size_t>(words);
        hosts.at(index).Switch(Next<bool>(words) && !exhausted.contains(index));
    }
    else if (!ObeyAir(verb, words, channel, stations))
    {
        throw std::invalid_argument("unknown command: " + line);
    }
}

void
EachSecond()
{
    const double now_s = ns3::Simulator::Now().GetSeconds();
    for (size_t index = 0; index < hosts.size(); index++)
    {
        Host& host = hosts[index];
        if (host.battery_j > 0 && host.Joules(watts) >= host.battery_j &&
            exhausted.insert(index).second)
        {
            host.Switch(false);
            std::cout << "exhausted " << index << ' ' << now_s << '\n';
        }
    }
    std::cout << "time " << now_s << std::endl;
    ns3::Simulator::Schedule(ns3::Seconds(1), &EachSecond);
}

void
Report()
{
    for (const auto& [first, count] : tally.control)
    {
        std::cout << "control " << first << ' ' << count.packets << ' ' << count.bytes << '\n';
    }
    for (size_t index = 0; index < hosts.size(); index++)
    {
        std::cout << "used " << index << ' ' << hosts[index].Joules(watts) << '\n';
    }
    std::cout << std::flush;
}

} // namespace

int
main(int argc, char* argv[])
try
{
    if (argc != 4)
    {
        throw std::invalid_argument("give a protocol, a seed and a duration");
    }
    ChooseRouting(argv[1]);
    ns3::RngSeedManager::SetRun(std::stoull(argv[2]));
    std::cout << std::fixed << std::setprecision(7);
    for (std::string line; std::getline(std::cin, line);)
    {
        Obey(line);
    }
    EachSecond();
    ns3::Simulator::Stop(ns3::Seconds(std::stod(argv[3])));
    ns3::Simulator::Run();
    Report();
    std::_Exit(0); // the process is about to end, so there is no need to take the network apart
}
catch (const std::exception& error)
{
    std::cerr << error.what() << std::endl;
    std::_Exit(1);
}
