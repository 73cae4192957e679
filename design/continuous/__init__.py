"""What the continuous-time methods share: norms, LMIs, noise, and sampling of their gains."""
