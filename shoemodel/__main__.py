from shoemodel.cli.main import main

raise SystemExit(main())
