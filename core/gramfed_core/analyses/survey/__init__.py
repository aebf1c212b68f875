"""[survey]: a sample's design, and the analyses that get design-based errors from it."""
