package servers

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
)

const kafkaPOM = `<project>
  <modelVersion>4.0.0</modelVersion>
  <groupId>hookflume</groupId><artifactId>local-kafka</artifactId><version>1</version>
  <dependencies>
    <dependency><groupId>org.apache.kafka</groupId><artifactId>kafka_2.13</artifactId><version>` + kafkaVersion + `</version></dependency>
    <dependency><groupId>org.slf4j</groupId><artifactId>slf4j-api</artifactId><version>` + slf4jVersion + `</version></dependency>
    <dependency><groupId>org.slf4j</groupId><artifactId>slf4j-simple</artifactId><version>` + slf4jVersion + `</version></dependency>
  </dependencies>
</project>
`

// ApacheAvailable reports whether KafkaApache can start here: Java 17 or later
// is on PATH, and the jars are in the cache or Maven is there to fetch them.
func ApacheAvailable() bool {
	if checkJava() != nil {
		return false
	}
	if dir, err := kafkaJars().dir(); err == nil && exists(dir) {
		return true
	}
	_, err := exec.LookPath("mvn")
	return err == nil
}

// KafkaClasspath fetches Apache Kafka if needed, and returns a class path for
// `java -cp` or `javac -cp` that holds the broker and the Java client.
func KafkaClasspath(ctx context.Context, progress io.Writer) (string, error) {
	if err := checkJava(); err != nil {
		return "", err
	}
	dir, err := kafkaJars().fetch(ctx, progress)
	if err != nil {
		return "", err
	}
	return filepath.Join(dir, "*"), nil
}

func kafkaJars() download {
	return download{
		title: "Apache Kafka " + kafkaVersion, name: "kafka-" + kafkaVersion + "-" + kafkaJarsSum[:8], megabytes: 45, tool: "mvn",
		fill: func(ctx context.Context, scratch, dest string) error {
			if err := os.WriteFile(filepath.Join(scratch, "pom.xml"), []byte(kafkaPOM), 0o600); err != nil {
				return err
			}
			err := runClient(ctx, scratch, "mvn", "--batch-mode", "--quiet",
				mavenPlugin+":copy-dependencies", "-DincludeScope=runtime", "-DoutputDirectory="+dest)
			if err != nil {
				return err
			}
			return checkJars(dest, kafkaJarsSum)
		},
	}
}

func checkJars(dir, want string) error {
	jars, err := os.ReadDir(dir)
	if err != nil {
		return err
	}
	listing := sha256.New()
	for _, jar := range jars {
		content, err := os.ReadFile(filepath.Join(dir, jar.Name()))
		if err != nil {
			return err
		}
		fmt.Fprintf(listing, "%x  %s\n", sha256.Sum256(content), jar.Name())
	}
	if got := hex.EncodeToString(listing.Sum(nil)); got != want {
		return checksumMismatch(got, want)
	}
	return nil
}

func checkJava() error {
	const needs = "running Apache Kafka needs Java 17 or later"
	const remedy = "install it, or use the embedded broker, " + otherWays
	out, err := exec.Command("java", "-version").CombinedOutput()
	if err != nil {
		return fmt.Errorf("%s (%w): %s", needs, err, remedy)
	}
	if major := javaMajor(string(out)); major < 17 {
		return fmt.Errorf("%s, and PATH has Java %d: %s", needs, major, remedy)
	}
	return nil
}

// javaMajor reads the output of `java -version`, where Java 8 is "1.8.0".
func javaMajor(output string) int {
	match := regexp.MustCompile(`version "(?:1\.)?(\d{1,4})`).FindStringSubmatch(output)
	if match == nil {
		return 0
	}
	major, _ := strconv.Atoi(match[1]) // at most four digits
	return major
}
