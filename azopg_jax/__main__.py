from azopg_jax.cli import main

main()
