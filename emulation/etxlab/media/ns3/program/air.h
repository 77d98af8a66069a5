// Who hears whom, how strongly, and at what bit rate a frame is sent.
#pragma once

#include <ns3/constant-rate-wifi-manager.h>
#include <ns3/mobility-model.h>
#include <ns3/preamble-detection-model.h>
#include <ns3/propagation-loss-model.h>
#include <ns3/random-variable-stream.h>
#include <ns3/simulator.h>
#include <ns3/wifi-phy-common.h>
#include <ns3/wifi-tx-vector.h>

#include <cmath>
#include <map>
#include <optional>
#include <utility>

constexpr double STRONG_DBM = -50; // decoded at any rate, unless it collides
constexpr double SILENT_DBM = -200;
constexpr double NOISE_DBM = -94;
constexpr double CAPTURE_DB = 4;
constexpr int DSSS_WIDTH_MHZ = 22; // 802.11b's rates
constexpr int OFDM_WIDTH_MHZ = 20; // those that 802.11g adds

struct Channel
{
    std::string standard; // "802.11b", "802.11g" or "802.11n"
    std::string mode;     // ns-3's name for the bit rate
    unsigned tries = 0;
    unsigned queueFrames = 0;
    double queueTimeoutS = 0; // 0: never
    bool qos = false;         // 802.11e's four queues in place of one
    double weakestDbm = 0;    // that a receiver locks on to
    double sensedDbm = 0;     // that holds the air
    double fading = 0;        // Nakagami's m
    double burstS = 0;
    bool rts = false;

    bool IsAdaptive() const
    {
        return standard == "802.11n";
    }
};

// One direction of a link. It is given by its loss, or by its mean signal.
struct Way
{
    double loss = 1;
    std::optional<double> signalDbm;
    double unicastLoss = 0;
    bool carriesUnicast = false; // the frame now being sent is data for this receiver alone
    double lastDbm = SILENT_DBM; // of the latest frame
    double luck = 0;
    ns3::Time luckEnds;
};

// One sender's links. Each frame, acknowledgements included, fades at each receiver by itself,
// so the mean number of tries is the link's ETX. With bursts, a draw lasts for a random time.
class Fading : public ns3::PropagationLossModel
{
  public:
    explicit Fading(const Channel& channel)
        : m_channel(channel)
    {
    }

    mutable std::map<ns3::Ptr<ns3::MobilityModel>, Way> ways; // by receiver

  private:
    double DoCalcRxPower(double,
                         ns3::Ptr<ns3::MobilityModel>,
                         ns3::Ptr<ns3::MobilityModel> receiver) const override
    {
        Way& way = ways.at(receiver);
        const double fadedDbm = (m_channel.weakestDbm + m_channel.sensedDbm) / 2;
        if (std::exchange(way.carriesUnicast, false) && m_dice->GetValue() < way.unicastLoss)
        {
            return fadedDbm;
        }
        if (way.signalDbm)
        {
            return way.lastDbm = *way.signalDbm + (m_channel.fading ? Luck(way) : 0);
        }
        if (way.loss >= 1)
        {
            return SILENT_DBM;
        }
        return way.lastDbm = Luck(way) < way.loss ? fadedDbm : STRONG_DBM;
    }

    // A gain in dB for a link that has a signal, and for any other a number from 0 to 1.
    double Luck(Way& way) const
    {
        const ns3::Time now = ns3::Simulator::Now();
        if (way.luckEnds <= now)
        {
            const double m = m_channel.fading;
            way.luck = way.signalDbm ? 10 * std::log10(m_gain->GetValue(m, 1 / m))
                                     : m_dice->GetValue();
            way.luckEnds = now + ns3::Seconds(-m_channel.burstS * std::log(m_dice->GetValue()));
        }
        return way.luck;
    }

    int64_t DoAssignStreams(int64_t stream) override
    {
        m_dice->SetStream(stream);
        m_gain->SetStream(stream + 1);
        return 2;
    }

    const Channel m_channel;
    ns3::Ptr<ns3::UniformRandomVariable> m_dice = ns3::CreateObject<ns3::UniformRandomVariable>();
    ns3::Ptr<ns3::GammaRandomVariable> m_gain = ns3::CreateObject<ns3::GammaRandomVariable>();
};

// A receiver locks on to a frame that stands out from the others. ns-3's own model wants it to
// stand out from the noise as well, though 802.11b is decoded from below that.
class Detection : public ns3::PreambleDetectionModel
{
  public:
    explicit Detection(double weakestDbm)
        : m_weakestDbm(weakestDbm)
    {
    }

    bool IsPreambleDetected(double rssi, double snr, double) const override
    {
        // In watts up to ns-3 3.42, and in dBm from 3.43 on.
        const double dbm = rssi > 0 && rssi < 1e-3 ? 10 * std::log10(rssi) + 30 : rssi;
        const double othersShare = 1 / snr - std::pow(10, (NOISE_DBM - dbm) / 10);
        return dbm >= m_weakestDbm && othersShare < std::pow(10, -CAPTURE_DB / 10);
    }

  private:
    const double m_weakestDbm;
};

// A fixed bit rate for each neighbour. Broadcasts, and links that name none, use the channel's.
class LinkRates : public ns3::ConstantRateWifiManager
{
  public:
    static ns3::TypeId GetTypeId()
    {
        static ns3::TypeId id = ns3::TypeId("etxlab::LinkRates")
                                    .SetParent<ns3::ConstantRateWifiManager>()
                                    .AddConstructor<LinkRates>();
        return id;
    }

    void SetRate(ns3::Mac48Address neighbour, ns3::WifiMode mode)
    {
        m_modes.insert_or_assign(neighbour, mode);
    }

    ns3::WifiMode ModeTo(ns3::Mac48Address neighbour) const
    {
        const auto own = m_modes.find(neighbour);
        return own == m_modes.end() ? GetNonUnicastMode() : own->second;
    }

  private:
    // An integer up to ns-3 3.42, and a floating-point number from 3.43 on.
    using Megahertz = decltype(ns3::WifiTxVector().GetChannelWidth());

    ns3::WifiTxVector DoGetDataTxVector(ns3::WifiRemoteStation* station, Megahertz) override
    {
        const ns3::WifiMode mode = ModeTo(GetAddress(station));
        ns3::WifiTxVector vector;
        vector.SetMode(mode);
        vector.SetTxPowerLevel(GetDefaultTxPowerLevel());
        vector.SetPreambleType(ns3::GetPreambleForTransmission(mode.GetModulationClass(), false));
        const bool ofdm = mode.GetModulationClass() == ns3::WIFI_MOD_CLASS_ERP_OFDM;
        vector.SetChannelWidth(ofdm ? OFDM_WIDTH_MHZ : DSSS_WIDTH_MHZ);
        return vector;
    }

    std::map<ns3::Mac48Address, ns3::WifiMode> m_modes;
};
