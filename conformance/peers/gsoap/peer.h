#ifndef PEER_H
#define PEER_H

#include "soapH.h"
#include "wsrmapi.h"

#define SUBMIT "urn:example:orders/Submit"
#define ECHO_ACTION "urn:example:orders/Echo"

struct soap *context(void);

/* Both return the exit status. */
int serve(int port, int count);
int send_all(const char *url, long long count, int echo, size_t size, int resend);

#endif
