/* The WS-RM destination. */
#include "peer.h"
#include <pthread.h>

static int counts;
static _Atomic long long delivered;

static void deliver(LONG64 n)
{
  if (counts)
    delivered++;
  else
    printf("%lld\n", (long long)n);
}

/* A write for each delivery would be charged to the stack in a benchmark. */
static void *report(void *unused)
{
  for (long long told = 0;; usleep(10000))
    if (told != delivered)
      printf("%lld\n", told = delivered);
  return unused;
}

int ns__Submit(struct soap *s, LONG64 n, char *text)
{
  (void)text;
  /* Not soap_wsrm_check_send_empty_response: that says 202 first, which hides faults. */
  if (soap_wsrm_check(s))
    return s->error;
  deliver(n);
  return soap_send_empty_response(s, 202);
}

int ns__Echo(struct soap *s, LONG64 n, char *text, struct ns__EchoResponse *out)
{
  if (soap_wsrm_check(s))
    return s->error;
  deliver(n);
  if (text && !strcmp(text, "fault"))
    return soap_wsa_receiver_fault(s, "the order asked for a fault", NULL);
  out->n = n;
  out->text = text;
  return soap_wsrm_reply(s, soap_wsa_rand_uuid(s), ECHO_ACTION "Response");
}

/* wsa5.h declares faults as a one-way operation, so it has to exist. */
int SOAP_ENV__Fault(struct soap *s, char *code, char *string, char *actor,
                    struct SOAP_ENV__Detail *detail, struct SOAP_ENV__Code *code12,
                    struct SOAP_ENV__Reason *reason, char *node, char *role,
                    struct SOAP_ENV__Detail *detail12)
{
  return soap_send_empty_response(s, 202);
}

static int dispatch(struct soap *s)
{
#ifdef SOAP_WSRM_2005
  /* On LastMessage the plugin "sends" its own to the source. If that is anonymous nothing goes
   * out, and the next request on this connection is swallowed as the answer. It skips all that
   * for a sequence already marked closed. */
  if (s->action && !strcmp(s->action, SOAP_NAMESPACE_OF_wsrm "/LastMessage")) {
    soap_wsrm_sequence_handle seq = soap_wsrm_seq(s);
    if (seq && !seq->to && seq->state == SOAP_WSRM_CREATED)
      seq->state = SOAP_WSRM_CLOSED;
    soap_wsrm_seq_release(s, seq);
  }
#endif
  return soap_serve_request(s);
}

/* soap_serve's loop, but freeing each request's memory before reading the next. */
static void *connection(void *arg)
{
  struct soap *s = arg;
  do {
    s->keep_alive = -1;
    if (soap_begin_serve(s)) {
      if (s->error < SOAP_STOP)
        break;
    } else if (dispatch(s) && s->error && s->error < SOAP_STOP) {
      soap_send_fault(s);
      break;
    }
    soap_end(s);
  } while (s->keep_alive && soap_valid_socket(s->socket));
  soap_end(s);
  soap_free(s);
  return NULL;
}

int serve(int port, int count)
{
  struct soap *s = context();
  pthread_t t;
  counts = count;
  s->bind_flags = SO_REUSEADDR;
  if (!soap_valid_socket(soap_bind(s, "127.0.0.1", port, 128))) {
    soap_print_fault(s, stderr);
    return 1;
  }
  setvbuf(stdout, NULL, _IOLBF, 0);
  if (counts && pthread_create(&t, NULL, report, NULL))
    return 1;
  fprintf(stderr, "listening on 127.0.0.1:%d\n", port);
  while (soap_valid_socket(soap_accept(s))) {
    struct soap *c = soap_copy(s);
    if (!c || pthread_create(&t, NULL, connection, c))
      return 1;
    s->socket = SOAP_INVALID_SOCKET;
    pthread_detach(t);
  }
  soap_print_fault(s, stderr);
  return 1;
}
