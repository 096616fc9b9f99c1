"""Low-rank factors, inner-product spaces, fidelities and the FFT."""
