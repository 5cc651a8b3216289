"""Life data as a kind of observation: its likelihood, information, samples and starts."""
