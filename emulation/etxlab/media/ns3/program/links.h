// The commands that describe the air. Stations are numbered from 0, in the order they are added.
//
//   channel STANDARD MODE TRIES QUEUE TIMEOUT_S QOS WEAKEST_DBM SENSED_DBM FADING BURST_S RTS
//                                       for the stations that follow; QOS and RTS are 0 or 1
//   loss FROM TO SHARE UNICAST_SHARE    one direction of a link; a share of 1 is out of range
//   signal FROM TO DBM UNICAST_SHARE    the same, by its mean signal
//   rate FROM TO MODE
#pragma once

#include "station.h"

#include <deque>
#include <istream>

template <typename T = std::string>
T
Next(std::istream& words)
{
    T value;
    if (!(words >> value))
    {
        throw std::invalid_argument("a command lacks an argument");
    }
    return value;
}

// Returns whether the command is one of those above.
inline bool
ObeyAir(const std::string& verb,
        std::istream& words,
        Channel& channel,
        std::deque<Station>& stations)
{
    if (verb == "channel")
    {
        words >> channel.standard >> channel.mode >> channel.tries >> channel.queueFrames >>
            channel.queueTimeoutS >> channel.qos >> channel.weakestDbm >> channel.sensedDbm >>
            channel.fading >> channel.burstS >> channel.rts;
        return true;
    }
    if (verb != "loss" && verb != "signal" && verb != "rate")
    {
        return false;
    }
    Station& from = stations.at(Next<size_t>(words));
    Station& to = stations.at(Next<size_t>(words));
    if (verb == "rate")
    {
        from.SetRate(to, Next(words));
        return true;
    }
    const double figure = Next<double>(words);
    from.SetWay(to, verb == "signal", figure, Next<double>(words));
    return true;
}
