"""Speed and scaling, beside Quantum ESPRESSO."""
