// Keeps the simulation in step with the wall clock, and tells how far behind it has been.
#pragma once

#include <ns3/map-scheduler.h>
#include <ns3/simulator.h>

#include <algorithm>
#include <chrono>
#include <iostream>
#include <poll.h>
#include <sched.h>
#include <vector>

// ns-3's real-time scheduler sleeps before every event, though most are microseconds apart, and
// that takes more of the processor than the events do. This runs them in batches.
class Pace
{
  public:
    static constexpr int64_t GRAIN_NS = 250'000; // the shortest sleep
    static constexpr double LATE_S = 0.010;
    static constexpr double HOPELESS_S = 2;

    static void Install()
    {
        ns3::Simulator::SetScheduler(ns3::ObjectFactory(Events::GetTypeId().GetName()));
    }

    // From now on it takes precedence over the daemons, where the system allows.
    void Start()
    {
        m_zero = Clock::now() - std::chrono::nanoseconds(ns3::Simulator::Now().GetNanoSeconds());
        SetPolicy(SCHED_FIFO, 1);
    }

    // Waits for the next event's time or for input. Returns how far the wall clock is then ahead.
    ns3::Time Wait(std::vector<pollfd>& inputs) const
    {
        int64_t leftNs = 1'000'000'000;
        if (!Events::all->IsEmpty())
        {
            leftNs = int64_t(Events::all->PeekNext().key.m_ts) - WallNs();
        }
        leftNs = leftNs < -GRAIN_NS ? 0 : std::clamp<int64_t>(leftNs, GRAIN_NS, 999'999'999);
        const timespec timeout{0, leftNs};
        ppoll(inputs.data(), inputs.size(), &timeout, nullptr);
        return Behind();
    }

    // Notes the lag at which a frame is being handed to its receiver.
    void NoteFrame()
    {
        const double lagS = Behind().GetSeconds();
        m_frames++;
        m_late += lagS > LATE_S;
        m_sumS += lagS;
        m_worstS = std::max(m_worstS, lagS);
        if (lagS > HOPELESS_S)
        {
            SetPolicy(SCHED_OTHER, 0); // the run is lost; do not starve the machine for it
        }
    }

    void Report() const
    {
        std::cout << "lag " << m_frames << ' ' << m_late << ' ' << m_sumS << ' ' << m_worstS
                  << std::endl;
    }

  private:
    using Clock = std::chrono::steady_clock;

    // The simulator does not tell when its next event is due, but its scheduler does.
    struct Events : ns3::MapScheduler
    {
        static inline Events* all = nullptr;

        static ns3::TypeId GetTypeId()
        {
            static ns3::TypeId id = ns3::TypeId("etxlab::Events")
                                        .SetParent<ns3::MapScheduler>()
                                        .AddConstructor<Events>();
            return id;
        }

        Events()
        {
            all = this;
        }
    };

    int64_t WallNs() const
    {
        return std::chrono::nanoseconds(Clock::now() - m_zero).count();
    }

    ns3::Time Behind() const
    {
        return ns3::NanoSeconds(WallNs()) - ns3::Simulator::Now();
    }

    static void SetPolicy(int policy, int priority)
    {
        const sched_param parameters{priority};
        sched_setscheduler(0, policy, &parameters);
    }

    Clock::time_point m_zero;
    unsigned long m_frames = 0;
    unsigned long m_late = 0;
    double m_sumS = 0;
    double m_worstS = 0;
};
