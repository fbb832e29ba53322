"""Upper limits, by searching near signals that are injected into the data."""
