// How far the simulation is behind the wall clock.
#pragma once

#include <ns3/realtime-simulator-impl.h>
#include <ns3/simulator.h>

#include <algorithm>
#include <iostream>
#include <sched.h>

class Lag
{
  public:
    static constexpr double LATE_S = 0.010;
    static constexpr double HOPELESS_S = 2;

    // Takes precedence over the daemons, where the system allows. Later threads inherit this.
    static void AskForPriority()
    {
        Schedule(SCHED_FIFO, 1);
    }

    // Notes the lag at which a frame is being handed to its receiver.
    void NoteFrame()
    {
        const auto clock =
            ns3::DynamicCast<ns3::RealtimeSimulatorImpl>(ns3::Simulator::GetImplementation());
        const double lagS = (clock->RealtimeNow() - ns3::Simulator::Now()).GetSeconds();
        m_frames++;
        m_late += lagS > LATE_S;
        m_sumS += lagS;
        m_worstS = std::max(m_worstS, lagS);
        if (lagS > HOPELESS_S)
        {
            Schedule(SCHED_OTHER, 0); // the run is lost; do not starve the machine for it
        }
    }

    void Report() const
    {
        std::cout << "lag " << m_frames << ' ' << m_late << ' ' << m_sumS << ' ' << m_worstS
                  << std::endl;
    }

  private:
    static void Schedule(int policy, int priority)
    {
        const sched_param parameters{priority};
        sched_setscheduler(0, policy, &parameters);
    }

    unsigned long m_frames = 0;
    unsigned long m_late = 0;
    double m_sumS = 0;
    double m_worstS = 0;
};
