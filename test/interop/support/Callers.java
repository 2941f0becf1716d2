// Calls the sidecar with Java's HTTP libraries, to show how each behaves on its defaults.
import java.net.HttpURLConnection;
import java.net.URI;
import java.net.URL;
import java.net.http.HttpClient;
import java.net.http.HttpRequest;
import java.net.http.HttpResponse;
import java.util.Map;

/** Sends a GET for each path with one library, on its default settings and one connection, and prints the statuses. */
public final class Callers {
    interface Get {
        int status(String url) throws Exception;
    }

    public static void main(String[] args) throws Exception {
        String bearer = "Bearer " + System.getenv("D1_PROXY_TOKEN");
        var jdk = HttpClient.newHttpClient();
        var okHttp = new okhttp3.OkHttpClient();
        var apache4 = org.apache.http.impl.client.HttpClients.createDefault();
        var apache5 = org.apache.hc.client5.http.impl.classic.HttpClients.createDefault();
        Map<String, Get> libraries = Map.of(
            "java.net.http", url -> {
                var request = HttpRequest.newBuilder(URI.create(url)).header("Authorization", bearer).build();
                return jdk.send(request, HttpResponse.BodyHandlers.discarding()).statusCode();
            },
            "HttpURLConnection", url -> {
                var connection = (HttpURLConnection) new URL(url).openConnection();
                connection.setRequestProperty("Authorization", bearer);
                int status = connection.getResponseCode();
                (status < 400 ? connection.getInputStream() : connection.getErrorStream()).readAllBytes();
                return status;
            },
            "OkHttp", url -> {
                var request = new okhttp3.Request.Builder().url(url).header("Authorization", bearer).build();
                try (var response = okHttp.newCall(request).execute()) {
                    response.body().bytes();
                    return response.code();
                }
            },
            "Apache HttpClient 4", url -> {
                var request = new org.apache.http.client.methods.HttpGet(url);
                request.setHeader("Authorization", bearer);
                return apache4.execute(request, response -> response.getStatusLine().getStatusCode());
            },
            "Apache HttpClient 5", url -> {
                var request = new org.apache.hc.client5.http.classic.methods.HttpGet(url);
                request.setHeader("Authorization", bearer);
                return apache5.execute(request, response -> response.getCode());
            });
        for (int index = 1; index < args.length; index++) {
            System.out.println(libraries.get(args[0]).status(System.getenv("D1_PROXY_URL") + args[index]));
        }
        System.exit(0);
    }
}
