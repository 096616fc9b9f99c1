def run() -> None:
    try:
        from phaselift_cli.cli.main import main

        main(prog_name="tfpr")
    except KeyboardInterrupt:  # before the command has loaded, and can say so itself
        raise SystemExit(130) from None


if __name__ == "__main__":
    run()
