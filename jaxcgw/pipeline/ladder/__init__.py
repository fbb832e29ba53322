"""The ladder, which carries many templates through ever longer segments up to the coherent maxima of 2F."""
