"""Files. Other tools' conventions end here: inside, all is RAS+ world axes and millimetres."""
