"""From capture files to packets and decoded messages. It knows nothing of what they mean."""
