/* The WS-RM source. */
#include "peer.h"

#define TRIES 5
#define EXPIRES_MS 3000000 /* below the plugin's one-hour limit */

static int fail(struct soap *s, const char *step)
{
  fprintf(stderr, "%s failed (gSOAP error %d, HTTP %d)\n", step, s->error, s->status);
  soap_print_fault(s, stderr);
  return 1;
}

/* soap_wsrm_nack counts explicit Nacks only; acknowledged messages leave this list. */
static long long unacked(soap_wsrm_sequence_handle seq, long long count)
{
  long long k = 0;
  for (struct soap_wsrm_message *m = seq->messages; m; m = m->next)
    k += m->num <= (ULONG64)count;
  return k;
}

/* Frees one exchange. The plugin only notes a reply's number when it builds the next
 * request, from soap->header, so that header is carried over. */
static void recycle(struct soap *s, soap_wsrm_sequence_handle seq)
{
  struct SOAP_ENV__Header *h = s->header;
  ULONG64 reply = 0;
  if (h && h->wsrm__Sequence && seq->acksid && !strcmp(h->wsrm__Sequence->Identifier, seq->acksid))
    reply = h->wsrm__Sequence->MessageNumber;
  if (h && h->wsrm__SequenceAcknowledgement) {
    /* An ack with a gap can free the list's tail without updating messageslast. */
    seq->messageslast = NULL;
    for (struct soap_wsrm_message *m = seq->messages; m; m = m->next)
      seq->messageslast = m;
  }
  soap_end(s);
  if (reply) {
    soap_header(s);
    s->header->wsrm__Sequence = soap_new_wsrm__SequenceType(s, 1);
    s->header->wsrm__Sequence->Identifier = (char *)seq->acksid;
    s->header->wsrm__Sequence->MessageNumber = reply;
  }
}

/* Answer to a one-way message: empty, or an envelope whose acks the plugin then sees.
 * (soap_recv_empty_response would not parse the envelope.) */
static int recv_ack(struct soap *s)
{
  if (soap_begin_recv(s)) {
    if (s->error == SOAP_NO_DATA || (s->error >= 200 && s->error <= 204))
      s->error = SOAP_OK;
  } else if (!s->body || (!s->length && (s->mode & SOAP_IO) != SOAP_IO_CHUNK && s->keep_alive)) {
    if (!soap_end_recv(s) && s->status >= 300)
      s->error = s->status;
  } else if (!soap_envelope_begin_in(s) && !soap_recv_header(s) && !soap_body_begin_in(s)) {
    if (s->status >= 400)
      return soap_recv_fault(s, 0);
    if (!soap_body_end_in(s) && !soap_envelope_end_in(s))
      soap_end_recv(s);
  }
  return soap_closesock(s);
}

static int ask_for_acks(struct soap *s, soap_wsrm_sequence_handle seq)
{
  const char *action = SOAP_NAMESPACE_OF_wsrm "/AckRequested";
  /* Retried because gSOAP hangs up after a 2005/02 LastMessage that follows a gap. */
  for (int attempt = 1;; attempt++) {
    soap_end(s);
    if (soap_wsa_request(s, soap_wsa_rand_uuid(s), seq->to, action))
      return s->error;
    s->header->__sizeAckRequested = 1;
    s->header->wsrm__AckRequested = soap_new_wsrm__AckRequestedType(s, 1);
    s->header->wsrm__AckRequested->Identifier = (char *)seq->id;
    if (!soap_send___wsrm__AckRequested(s, seq->to, action) && !recv_ack(s))
      return SOAP_OK;
    if (attempt == TRIES || s->error != SOAP_EOF)
      return s->error;
  }
}

static int exchange(struct soap *s, soap_wsrm_sequence_handle seq, int echo, LONG64 n, char *text)
{
  const char *action = echo ? ECHO_ACTION : SUBMIT;
  struct ns__EchoResponse r;
  if (soap_wsrm_request(s, seq, soap_wsa_rand_uuid(s), action))
    return fail(s, "request");
  struct SOAP_ENV__Header *request = s->header, saved = *request;
  for (int attempt = 1;; attempt++) {
    if (echo ? !soap_call_ns__Echo(s, seq->to, action, n, text, &r)
             : !soap_send_ns__Submit(s, seq->to, action, n, text) && !recv_ack(s))
      break;
    if (attempt == TRIES || (s->error != SOAP_EOF && s->error != SOAP_TCP_ERROR && s->error != 202))
      return fail(s, action);
    usleep(100000);
    *request = saved;
    s->header = request;
  }
  if (echo && (r.n != n || strcmp(r.text ? r.text : "", text))) {
    fprintf(stderr, "echo %lld does not match\n", (long long)n);
    return 1;
  }
  recycle(s, seq);
  return 0;
}

static double now(void)
{
  struct timespec t;
  clock_gettime(CLOCK_MONOTONIC, &t);
  return t.tv_sec + t.tv_nsec / 1e9;
}

int send_all(const char *url, long long count, int echo, size_t size, int resend)
{
  struct soap *s = context();
  soap_wsrm_sequence_handle seq;
  char *text = calloc(size + 1, 1);
  if (!text)
    return 1;
  for (size_t i = 0; i < size; i++)
    text[i] = 'a' + i % 26;
  s->connect_timeout = s->send_timeout = s->recv_timeout = 15;

  double start = now();
  if (soap_wsrm_create_offer(s, url, NULL, echo ? NULL : "", EXPIRES_MS, NoDiscard,
                             soap_wsa_rand_uuid(s), &seq) || !soap_wsrm_seq_created(s, seq))
    return fail(s, "CreateSequence");
  recycle(s, seq);
  for (long long n = 1; n <= count; n++)
    if (exchange(s, seq, echo, n, text))
      return 1;

  /* 2005/02: this is LastMessage; "error" 200 is an answer with a body, left unparsed. */
  if (soap_wsrm_close(s, seq, soap_wsa_rand_uuid(s)) && s->error != 200 && s->error != 202)
    return fail(s, "close");
  recycle(s, seq);
  for (int round = 0; resend && round < TRIES && unacked(seq, count); round++) {
#ifdef SOAP_WSRM_2005
    if (!round && ask_for_acks(s, seq))
      return fail(s, "AckRequested");
    if (!unacked(seq, count))
      break;
#endif
    long long before = unacked(seq, count);
    fprintf(stderr, "resending %lld\n", before);
    soap_end(s);
    if (soap_wsrm_resend(s, seq, 0, 0))
      return fail(s, "resend");
    /* soap_wsrm_resend throws the answers away, so ask again. */
    if (ask_for_acks(s, seq))
      return fail(s, "AckRequested");
    if (unacked(seq, count) == before && !(s->header && s->header->wsrm__SequenceAcknowledgement))
      break; /* gSOAP ignores AckRequested; its last word comes with the termination */
  }
  soap_end(s);
  if (soap_wsrm_terminate(s, seq, soap_wsa_rand_uuid(s))) {
#ifdef SOAP_WSRM_2005
    /* A 2005/02 destination answers by terminating the *offered* sequence; the plugin
     * expects its own identifier and reports UnknownSequence. The acks are checked below. */
    if (s->status != 200 && s->status != 202)
#endif
      return fail(s, "TerminateSequence");
  }
  double seconds = now() - start;
  long long missing = unacked(seq, count);
  if (missing)
    fprintf(stderr, "%lld messages not acknowledged\n", missing);
  printf("%lld messages, %.3f s, %.0f msg/s\n", count, seconds, count / seconds);
  return missing != 0;
}
