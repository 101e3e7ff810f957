"""From random bits to uniforms, accepted proposals and weighted indices."""
