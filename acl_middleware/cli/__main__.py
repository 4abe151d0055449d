from acl_middleware.cli import main

main(prog_name="acl")
