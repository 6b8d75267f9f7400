"""From files and objects to a split graph, and the datamodule that serves it. Importing this loads nothing heavy."""
