#!/bin/sh
# build.sh OUT: OUT/zeep. OUT is absolute. Needs Python 3.11 with venv.
set -eu
src=$(dirname "$0")
out=$1

python3 -m venv --clear "$out/zeep-venv"
"$out/zeep-venv/bin/python" -m pip install --quiet --disable-pip-version-check -r "$src/requirements.txt"
cp "$src/client.py" "$out/zeep-venv/"
cat > "$out/zeep" << 'END'
#!/bin/sh
home=$(dirname "$0")/zeep-venv
exec "$home/bin/python" "$home/client.py" "$@"
END
chmod +x "$out/zeep"
