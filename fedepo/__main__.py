"""`python -m fedepo`."""

from fedepo.cli.main import main

main()
