#!/bin/sh
# build.sh OUT: OUT/cxf and OUT/metro. OUT is absolute. Needs Maven and JDK 17.
set -eu
src=$(dirname "$0")
out=$1

for stack in cxf metro; do
  rm -rf "$out/java-$stack"
  mvn --batch-mode --quiet --file "$src/pom.xml" -P"$stack" -Dstack="$stack" -Dout="$out/java-$stack" \
    resources:resources compiler:compile jar:jar dependency:copy-dependencies
  # Tests are short, so the quick compiler and the simplest collector win. Benchmarks override.
  cat > "$out/$stack" << END
#!/bin/sh
home=\$(dirname "\$0")/java-$stack
exec java \${JAVA_OPTS:--XX:TieredStopAtLevel=1 -XX:+UseSerialGC -Xms64m} -XX:-UsePerfData \\
  -cp "\$home/peer.jar:\$home/dependency/*" peer.$stack.Main "\$@"
END
  chmod +x "$out/$stack"
done
sed s/cxf.Main/cxf.Eventing/ "$out/cxf" > "$out/cxf-eventing"
chmod +x "$out/cxf-eventing"
