"""The functions that `fedepo` exports. They check their arguments and join the packages below."""
