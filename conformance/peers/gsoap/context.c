/* A gSOAP context with the WS-RM plugin, confined to loopback. */
#include "peer.h"
#include "orders.nsmap"

static SOAP_SOCKET (*tcp_open)(struct soap *, const char *, const char *, int);

/* The plugin dials whatever AcksTo, ReplyTo or FaultTo name: keep that on loopback. */
static SOAP_SOCKET open_loopback(struct soap *s, const char *url, const char *host, int port)
{
  if (strcmp(host, "127.0.0.1") && strcmp(host, "localhost")) {
    soap_set_sender_error(s, "only 127.0.0.1 and localhost are allowed", NULL, SOAP_TCP_ERROR);
    return SOAP_INVALID_SOCKET;
  }
  return tcp_open(s, url, "127.0.0.1", port);
}

struct soap *context(void)
{
  struct soap *s = soap_new1(SOAP_IO_KEEPALIVE | SOAP_C_UTFSTRING);
  if (!s || soap_register_plugin(s, soap_wsa) || soap_register_plugin(s, soap_wsrm))
    exit(1);
  tcp_open = s->fopen;
  s->fopen = open_loopback;
  s->max_keep_alive = 0; /* default: drop the connection after 100 requests */
  return s;
}
