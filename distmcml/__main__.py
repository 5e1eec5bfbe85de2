from distmcml.cli.main import main

main()
