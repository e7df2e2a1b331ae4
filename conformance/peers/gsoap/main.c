/* The command line of the gSOAP peer. */
#include "peer.h"
#include <signal.h>

static long long number(const char *arg, long long min, long long max)
{
  char *end;
  long long v = strtoll(arg, &end, 10);
  if (end == arg || *end || v < min || v > max) {
    fprintf(stderr, "bad number: %s\n", arg);
    exit(2);
  }
  return v;
}

int main(int argc, char **argv)
{
  const char *pos[3];
  int npos = 0, count = 0, echo = 0, resend = 1, bad = 0;
  size_t size = 16;
  signal(SIGPIPE, SIG_IGN);
  srandom(getpid() ^ time(NULL)); /* libgsoap builds its UUIDs from an unseeded random() */
  for (int i = 1; i < argc; i++) {
    if (!strcmp(argv[i], "--count")) count = 1;
    else if (!strcmp(argv[i], "--echo")) echo = 1;
    else if (!strcmp(argv[i], "--no-resend")) resend = 0;
    else if (!strcmp(argv[i], "--size") && i + 1 < argc) size = number(argv[++i], 0, 1 << 28);
    else if (argv[i][0] != '-' && npos < 3) pos[npos++] = argv[i];
    else bad = 1;
  }
  if (!bad && npos == 2 && !strcmp(pos[0], "serve"))
    return serve(number(pos[1], 1, 65535), count);
  if (!bad && npos == 3 && !strcmp(pos[0], "send"))
    return send_all(pos[1], number(pos[2], 1, 1000000000), echo, size, resend);
  fputs("usage: peer serve PORT [--count]\n"
        "       peer send URL COUNT [--echo] [--size BYTES] [--no-resend]\n", stderr);
  return 2;
}
