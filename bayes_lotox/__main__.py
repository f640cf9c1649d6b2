from bayes_lotox.cli.main import main

if __name__ == "__main__":
    raise SystemExit(main())
