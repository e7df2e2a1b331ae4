#!/bin/sh
# build.sh OUT: OUT/device and OUT/wsdd. OUT is absolute. Needs Debian 12, and Python 3.11 with venv.
set -eu
src=$(dirname "$0")
home=$1/devices-venv

python3 -m venv --clear "$home"
"$home/bin/python" -m pip install --quiet --disable-pip-version-check -r "$src/requirements.txt"
cp "$src"/*.py "$src/pump.xml" "$home/"
# Installing the package would start a service that multicasts on the machine's real networks.
(cd "$home" && apt-get download -qq wsdd=2:0.7.0-2.1 && dpkg-deb --extract wsdd_*.deb wsdd)

for program in "device $home/device.py" "wsdd $home/wsdd/usr/sbin/wsdd"; do
  printf '#!/bin/sh\nexec "%s" "%s" "$@"\n' "$home/bin/python" "${program#* }" > "$1/${program%% *}"
  chmod +x "$1/${program%% *}"
done
