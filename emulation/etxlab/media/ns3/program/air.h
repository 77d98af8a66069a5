// Who hears whom, how often a frame is lost, and at what bit rate it is sent.
#pragma once

#include <ns3/constant-rate-wifi-manager.h>
#include <ns3/mobility-model.h>
#include <ns3/propagation-loss-model.h>
#include <ns3/random-variable-stream.h>
#include <ns3/wifi-phy-common.h>
#include <ns3/wifi-tx-vector.h>

#include <map>

constexpr double STRONG_DBM = -50;       // decoded at any rate, unless it collides
constexpr double FADED_DBM = -90;        // too weak to lock on to (-82), yet it holds the air
constexpr double CARRIER_SENSE_DBM = -95;
constexpr double SILENT_DBM = -200;
constexpr int DSSS_WIDTH_MHZ = 22; // 802.11b's rates
constexpr int OFDM_WIDTH_MHZ = 20; // those that 802.11g adds

// One sender's links. Each frame, acknowledgements included, fades at each receiver with that
// link's probability, so the mean number of tries is the link's ETX.
class Fading : public ns3::PropagationLossModel
{
  public:
    // Returns whether the receiver is new to this sender.
    bool SetLoss(ns3::Ptr<ns3::MobilityModel> receiver, double loss)
    {
        return m_loss.insert_or_assign(receiver, loss).second;
    }

  private:
    double DoCalcRxPower(double,
                         ns3::Ptr<ns3::MobilityModel>,
                         ns3::Ptr<ns3::MobilityModel> receiver) const override
    {
        const double loss = m_loss.at(receiver);
        if (loss >= 1)
        {
            return SILENT_DBM;
        }
        return m_dice->GetValue() < loss ? FADED_DBM : STRONG_DBM;
    }

    int64_t DoAssignStreams(int64_t stream) override
    {
        m_dice->SetStream(stream);
        return 1;
    }

    std::map<ns3::Ptr<ns3::MobilityModel>, double> m_loss;
    ns3::Ptr<ns3::UniformRandomVariable> m_dice = ns3::CreateObject<ns3::UniformRandomVariable>();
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

  private:
    // An integer up to ns-3 3.42, and a floating-point number from 3.43 on.
    using Megahertz = decltype(ns3::WifiTxVector().GetChannelWidth());

    ns3::WifiTxVector DoGetDataTxVector(ns3::WifiRemoteStation* station, Megahertz) override
    {
        const auto own = m_modes.find(GetAddress(station));
        const ns3::WifiMode mode = own == m_modes.end() ? GetNonUnicastMode() : own->second;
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
