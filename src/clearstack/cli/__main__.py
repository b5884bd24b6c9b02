from clearstack.cli import app

app(prog_name="clearstack")
