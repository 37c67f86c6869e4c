"""From a DWI series to a mask, a normalised signal, and ODFs or FODs."""
