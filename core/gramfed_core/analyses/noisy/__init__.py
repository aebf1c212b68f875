"""The analyses that can run under differential privacy: their bounded queries, and estimates from noisy totals."""
