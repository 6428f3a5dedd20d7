import { type Message, transferablesOf } from './messages.js';

export interface Port {
  postMessage(parcel: Message[], transferred: ArrayBuffer[]): void;
}

/** Gathers messages, to send each thread one parcel. */
export class Mailer {
  private readonly parcels = new Map<number, Message[]>();

  constructor(private readonly portOf: (address: number) => Port) {}

  post(to: number, message: Message): void {
    if (!this.parcels.get(to)?.push(message)) this.parcels.set(to, [message]);
  }

  flush(): void {
    for (const [to, parcel] of this.parcels) this.portOf(to).postMessage(parcel, parcel.flatMap(transferablesOf));
    this.parcels.clear();
  }
}
