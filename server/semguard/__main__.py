from semguard.cli.main import main

main()
