// Sends the 20,000 flights to the Kafka topic `flights`, with three partitions:
//   node examples/produce-flights.js localhost:9092
import { readFileSync } from 'node:fs';
import kafkajs from 'kafkajs';

const [brokers = 'localhost:9092', topic = 'flights'] = process.argv.slice(2);
const flights = JSON.parse(readFileSync(new URL('data/flights-20k.json', import.meta.url), 'utf8'));
const kafka = new kafkajs.Kafka({ brokers: brokers.split(','), logLevel: kafkajs.logLevel.NOTHING });
const [admin, producer] = [
  kafka.admin(),
  kafka.producer({ createPartitioner: kafkajs.Partitioners.DefaultPartitioner }),
];

await Promise.all([admin.connect(), producer.connect()]);
await admin.createTopics({ topics: [{ topic, numPartitions: 3 }], waitForLeaders: false });
for (let from = 0; from < flights.length; from += 1000) {
  const messages = flights
    .slice(from, from + 1000)
    .map((flight) => ({ key: flight.origin, value: JSON.stringify(flight) }));
  await producer.send({ topic, messages });
}
await Promise.all([admin.disconnect(), producer.disconnect()]);
console.log(`Sent ${flights.length} flights to ${topic}.`);
