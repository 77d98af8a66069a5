"""Many runs, summed up as means with 95% intervals."""
