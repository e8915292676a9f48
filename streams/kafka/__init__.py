"""Topics, the Faust agents that read them, and the relay that writes them."""
