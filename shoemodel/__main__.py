from shoemodel.cli.main import program

raise SystemExit(program())
