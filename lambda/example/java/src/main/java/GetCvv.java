import com.google.gson.Gson;
import java.net.URLEncoder;
import java.nio.charset.StandardCharsets;
import java.time.Duration;
import java.util.Map;
import software.amazon.awssdk.awscore.retry.AwsRetryStrategy;
import software.amazon.awssdk.core.SdkBytes;
import software.amazon.awssdk.http.apache5.Apache5HttpClient;
import software.amazon.awssdk.services.lambda.LambdaClient;

/** Fetches and decrypts a dynamic CVV through the proxy function. The Lambda handler is GetCvv::handleRequest. */
public class GetCvv {
    record Reply(int status, Map<String, String> headers, String body) {}

    private static final Gson JSON = new Gson();
    private static final LambdaClient AWS = LambdaClient.builder()
        // The SDK would invoke again after a dropped connection, and each request makes a new CVV.
        .overrideConfiguration(config -> config.retryStrategy(AwsRetryStrategy.doNotRetry()))
        // A connection that is kept through Lambda's freeze may be dead.
        .httpClientBuilder(Apache5HttpClient.builder().connectionTimeToLive(Duration.ofSeconds(4)).socketTimeout(Duration.ofSeconds(12)))
        .build();

    static String call(String method, String path, String body) {
        var event = SdkBytes.fromUtf8String(JSON.toJson(Map.of("method", method, "path", path, "body", body, "timeoutMs", 9000)));
        var result = AWS.invoke(request -> request.functionName(System.getenv("D1_PROXY_FUNCTION")).payload(event));
        if (result.functionError() != null) throw new IllegalStateException("The proxy function crashed. D1 may have acted.");
        var reply = JSON.fromJson(result.payload().asUtf8String(), Reply.class);
        // The body may hold card data, so report only the headers.
        if (reply.status() / 100 != 2) throw new IllegalStateException(reply.status() + " " + reply.headers());
        return reply.body();
    }

    public Map<String, Object> handleRequest(Map<String, String> event) {
        var cardId = URLEncoder.encode(event.get("cardId"), StandardCharsets.UTF_8).replace("+", "%20");
        var encrypted = call("GET", "/banking/v2/issuers/" + System.getenv("D1_ISSUER_ID") + "/cards/" + cardId + "/credentials", "");
        return Map.of("cvv", JSON.fromJson(call("POST", "/_proxy/decrypt", encrypted), Map.class).get("cvv"));
    }
}
