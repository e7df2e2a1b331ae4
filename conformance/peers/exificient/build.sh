#!/bin/sh
# build.sh OUT: OUT/exificient. OUT is absolute. Needs Maven and JDK 17.
set -eu
src=$(dirname "$0")
out=$1

rm -rf "$out/java-exificient"
mvn --batch-mode --quiet --file "$src/pom.xml" -Dout="$out/java-exificient" \
  compiler:compile dependency:copy-dependencies
cat > "$out/exificient" << 'END'
#!/bin/sh
home=$(dirname "$0")/java-exificient
exec java -XX:TieredStopAtLevel=1 -XX:+UseSerialGC -XX:-UsePerfData \
  -cp "$home/classes:$home/dependency/*" Main "$@"
END
chmod +x "$out/exificient"
