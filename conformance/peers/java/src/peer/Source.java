package peer;

/** A stack's client, with a view of its one outbound sequence. */
public interface Source {
  long RETRANSMISSION_MS = 200;
  long RESPONSE_TIMEOUT_MS = 10_000;

  Orders port();

  /** The highest message number given out so far, or 0. */
  long numbered();

  /** Whether the stack itself regards the message as acknowledged. */
  boolean acknowledged(long number);

  /** Ends the sequence as the stack does when an application is done with it. */
  void close();
}
