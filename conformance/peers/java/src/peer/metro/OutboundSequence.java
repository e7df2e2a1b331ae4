package peer.metro;

import com.sun.xml.ws.api.pipe.Tube;
import com.sun.xml.ws.api.pipe.helper.AbstractFilterTubeImpl;
import com.sun.xml.ws.client.Stub;
import com.sun.xml.ws.commons.VolatileReference;
import com.sun.xml.ws.rx.rm.runtime.RuntimeContext;
import com.sun.xml.ws.rx.rm.runtime.sequence.Sequence;
import com.sun.xml.ws.rx.rm.runtime.sequence.SequenceManager;
import com.sun.xml.ws.util.Pool;
import java.lang.reflect.Field;
import java.lang.reflect.Proxy;
import java.util.Optional;

/** Finds a port's sequence by reflection: Metro has no public way to ask what is acknowledged. */
final class OutboundSequence {
  private static final String RM_TUBE = "com.sun.xml.ws.rx.rm.runtime.ClientTube";

  private final SequenceManager manager;
  private final VolatileReference<?> id;

  OutboundSequence(Object port) {
    Tube tube =
        ((Pool.TubePool) field(Stub.class, "tubes", Proxy.getInvocationHandler(port))).takeMaster();
    while (!tube.getClass().getName().equals(RM_TUBE)) {
      tube = (Tube) field(AbstractFilterTubeImpl.class, "next", tube);
    }
    manager = ((RuntimeContext) field(tube.getClass(), "rc", tube)).sequenceManager();
    id = (VolatileReference<?>) field(tube.getClass(), "outboundSequenceId", tube);
  }

  /** Empty until CreateSequence has succeeded. */
  Optional<Sequence> get() {
    return Optional.ofNullable((String) id.value).map(manager::getOutboundSequence);
  }

  private static Object field(Class<?> owner, String name, Object instance) {
    try {
      Field field = owner.getDeclaredField(name);
      field.setAccessible(true);
      return field.get(instance);
    } catch (ReflectiveOperationException changed) {
      throw new IllegalStateException(
          "Metro's internals differ from the pinned version's", changed);
    }
  }
}
