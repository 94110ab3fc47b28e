from ccbmgr.cli.main import main

main()
