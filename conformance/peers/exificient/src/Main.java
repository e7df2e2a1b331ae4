import com.siemens.ct.exi.core.EXIFactory;
import com.siemens.ct.exi.core.FidelityOptions;
import com.siemens.ct.exi.core.helpers.DefaultEXIFactory;
import com.siemens.ct.exi.grammars.GrammarFactory;
import com.siemens.ct.exi.main.api.sax.EXIResult;
import com.siemens.ct.exi.main.api.sax.EXISource;
import java.io.File;
import java.io.FileInputStream;
import java.io.FileOutputStream;
import java.io.InputStream;
import java.io.OutputStream;
import javax.xml.parsers.SAXParserFactory;
import javax.xml.transform.TransformerFactory;
import javax.xml.transform.stream.StreamResult;
import org.xml.sax.InputSource;
import org.xml.sax.XMLReader;

/** Converts each file in a folder with EXIficient: bit-packed, with prefixes preserved. */
public final class Main {
  public static void main(String[] arguments) throws Exception {
    if (arguments.length < 1 || arguments.length > 2) {
      System.err.println("usage: exificient FOLDER [SCHEMA]");
      System.exit(2);
    }
    EXIFactory factory = DefaultEXIFactory.newInstance();
    factory.getFidelityOptions().setFidelity(FidelityOptions.FEATURE_PREFIX, true);
    if (arguments.length == 2) {
      factory.setGrammars(GrammarFactory.newInstance().createGrammars(arguments[1]));
    }
    for (File file : new File(arguments[0]).listFiles()) {
      boolean isStream = file.getName().endsWith(".exi");
      try (InputStream in = new FileInputStream(file);
          OutputStream out = new FileOutputStream(file + (isStream ? ".xml" : ".exi"))) {
        if (isStream) {
          decode(factory, in, out);
        } else {
          encode(factory, in, out);
        }
      } catch (Exception cause) {
        throw new Exception("cannot convert " + file, cause);
      }
    }
  }

  private static void decode(EXIFactory factory, InputStream in, OutputStream out)
      throws Exception {
    EXISource source = new EXISource(factory);
    source.setInputSource(new InputSource(in));
    StreamResult result = new StreamResult(out);
    TransformerFactory.newDefaultInstance().newTransformer().transform(source, result);
  }

  private static void encode(EXIFactory factory, InputStream in, OutputStream out)
      throws Exception {
    EXIResult result = new EXIResult(factory);
    result.setOutputStream(out);
    XMLReader reader = SAXParserFactory.newDefaultNSInstance().newSAXParser().getXMLReader();
    reader.setContentHandler(result.getHandler());
    reader.parse(new InputSource(in));
  }
}
