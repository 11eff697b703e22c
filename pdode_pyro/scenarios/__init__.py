"""Problems with a known answer: the paper's synthetic cases, and simulated counts on any network."""
