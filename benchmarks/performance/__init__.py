"""Speed beside Quantum ESPRESSO, and scaling: the tables of performance.md."""
